package natslog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/weirmq/weir/core/internal/cluster"
)

const (
	replicas = 3
	// idKey is where the stream's metadata has the log's identity.
	idKey = "weir.journal"
	// openPause is between two looks for the stream, and openReport between two lines that say what is missing.
	openPause, openReport = 250 * time.Millisecond, 10 * time.Second
)

func (t *Transport) streamName() string { return "WEIR_" + t.Cluster }

// Open implements cluster.Transport.
func (t *Transport) Open(ctx context.Context, mayCreate bool) (string, error) {
	if err := t.reader.open(t); err != nil {
		return "", err
	}
	for reported := time.Now(); ; {
		id, err := t.find(ctx, mayCreate)
		if cause := t.forbidden.Load(); cause != nil {
			return "", &cluster.Fatal{Reason: fmt.Sprintf("the NATS user may not use all that the cluster needs (%v); see the manual on existing servers", *cause)}
		}
		if _, fatal := errors.AsType[*cluster.Fatal](err); err == nil || fatal {
			return id, err
		}
		if e := t.server.Load(); e != nil {
			if fatal := e.refusal(mayCreate); fatal != nil {
				return "", fatal
			}
		}
		if time.Since(reported) >= openReport {
			reported = time.Now()
			t.Logger.Warn("waiting for the cluster's journal", "cause", t.explain(err))
		}
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-time.After(openPause):
		}
	}
}

func (t *Transport) explain(err error) string {
	switch e := t.server.Load(); {
	case errors.Is(err, jetstream.ErrStreamNotFound):
		return "the other nodes have no journal, though this one has had one; see the manual on disaster recovery"
	case e == nil && errors.Is(err, nats.ErrNoResponders):
		return "no NATS server answers for JetStream; three must have it enabled"
	case e != nil:
		return fmt.Sprintf("%d other nodes are reached, of %d peers; a new cluster needs all, and a running one a majority (%v)", e.NumRemotes(), e.peers, err)
	}
	return err.Error()
}

func (t *Transport) find(ctx context.Context, mayCreate bool) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	stream, err := t.js.Stream(ctx, t.streamName())
	if errors.Is(err, jetstream.ErrStreamNotFound) && mayCreate {
		stream, err = t.js.CreateStream(ctx, t.streamConfig())
	}
	if api, ok := errors.AsType[*jetstream.APIError](err); ok && t.server.Load() == nil && unfit(api) {
		return "", &cluster.Fatal{Reason: fmt.Sprintf("the NATS servers cannot hold the journal, a stream with %d replicas of %d MiB: %s", replicas, t.Limit>>20, api.Description)}
	}
	if err != nil {
		return "", err
	}
	config := stream.CachedInfo().Config
	if config.Metadata[idKey] == "" {
		return "", &cluster.Fatal{Reason: "the NATS stream " + t.streamName() + " is not a Weir cluster's journal; give the cluster another name"}
	}
	if config.MaxBytes < t.Limit {
		config.MaxBytes = t.Limit
		if _, err := t.js.UpdateStream(ctx, config); err != nil {
			t.Logger.Warn("the journal keeps its earlier limit", "cause", err)
		}
	}
	return config.Metadata[idKey], nil
}

func unfit(err *jetstream.APIError) bool {
	const noStorage, notClustered = 10047, 10074
	switch err.ErrorCode {
	case jetstream.JSErrCodeJetStreamNotEnabled, jetstream.JSErrCodeJetStreamNotEnabledForAccount, noStorage, notClustered:
		return true
	}
	return false
}

// streamConfig has no consumer in mind: making one needs a second leader, and its failure a second election. The
// leader republishes each entry as it is committed, and what a node has missed it gets from any replica.
func (t *Transport) streamConfig() jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name: t.streamName(), Subjects: []string{t.subject("append")}, Storage: jetstream.FileStorage, Replicas: replicas,
		MaxBytes: t.Limit, Discard: jetstream.DiscardNew, DenyDelete: true, AllowDirect: true,
		RePublish: &jetstream.RePublish{Source: t.subject("append"), Destination: t.subject("entry")},
		Metadata:  map[string]string{idKey: rand.Text()},
	}
}

// Append implements cluster.Transport. It sends no more to a leader that has lost its followers: once deposed,
// that takes a second or more to shed each such entry, and until then cannot stand in for another.
func (t *Transport) Append(ctx context.Context, entry []byte) error {
	if t.unanswered.Load() {
		if _, err := t.Log(ctx); err != nil {
			return err
		}
	}
	_, err := t.js.Publish(ctx, t.subject("append"), entry, jetstream.WithRetryAttempts(0))
	t.unanswered.Store(errors.Is(err, context.DeadlineExceeded))
	return err
}

// Log implements cluster.Transport.
func (t *Transport) Log(ctx context.Context) (cluster.LogInfo, error) {
	stream, err := t.js.Stream(ctx, t.streamName())
	if err != nil {
		return cluster.LogInfo{}, err
	}
	info := stream.CachedInfo()
	if info.Cluster == nil || info.Cluster.Leader == "" { // the answer may then be any replica's
		return cluster.LogInfo{}, errors.New("the journal has no leader")
	}
	if !slices.ContainsFunc(info.Cluster.Replicas, heard) {
		return cluster.LogInfo{}, errors.New("the journal's leader has lost its followers")
	}
	state, e := info.State, t.server.Load()
	return cluster.LogInfo{
		First: max(state.FirstSeq, 1), Last: state.LastSeq, Bytes: state.Bytes, Limit: uint64(info.Config.MaxBytes), Leader: info.Cluster.Leader,
		Copies: copies(info.Cluster), Behind: e != nil && e.behind(t.streamName(), info.Cluster.Replicas),
	}, nil
}

func copies(group *jetstream.ClusterInfo) []cluster.Copy {
	all := []cluster.Copy{{Server: group.Leader, Current: true}}
	for _, follower := range group.Replicas {
		all = append(all, cluster.Copy{Server: follower.Name, Current: !trails(follower)})
	}
	slices.SortFunc(all, func(a, b cluster.Copy) int { return strings.Compare(a.Server, b.Server) })
	return all
}

// maxCopyLag is how many of NATS's own entries a copy of the stream may trail by, as the slower of two always does.
const maxCopyLag = 64

func trails(follower *jetstream.PeerInfo) bool { return !heard(follower) || follower.Lag > maxCopyLag }

// heard allows for one missed heartbeat. Active is 0 for a follower that the leader has never heard.
func heard(follower *jetstream.PeerInfo) bool {
	return !follower.Offline && follower.Active > 0 && follower.Active <= 2*time.Second
}

// Trim implements cluster.Transport.
func (t *Transport) Trim(ctx context.Context, seq uint64) error {
	stream, err := t.js.Stream(ctx, t.streamName())
	if err != nil {
		return err
	}
	return stream.Purge(ctx, jetstream.WithPurgeSequence(seq))
}
