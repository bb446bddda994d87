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
	// idKey is the key of the log's identity in the stream's metadata.
	idKey = "weir.journal"
	// openPause is the pause between two attempts to find the stream. openReport is the time between two log lines
	// that say why it has not been found.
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
		if cause := t.permissionErr.Load(); cause != nil {
			return "", &cluster.Fatal{Reason: fmt.Sprintf("the NATS user may not use all that the cluster needs (%v); see the manual on existing servers", *cause)}
		}
		if _, fatal := errors.AsType[*cluster.Fatal](err); err == nil || fatal {
			return id, err
		}
		if e := t.server.Load(); e != nil {
			if fatal := e.joinError(mayCreate); fatal != nil {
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
	if api, ok := errors.AsType[*jetstream.APIError](err); ok && t.server.Load() == nil && cannotHoldStream(api) {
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

// cannotHoldStream reports whether an error shows that the servers are not set up to store the stream.
func cannotHoldStream(err *jetstream.APIError) bool {
	const noStorage, notClustered = 10047, 10074
	switch err.ErrorCode {
	case jetstream.JSErrCodeJetStreamNotEnabled, jetstream.JSErrCodeJetStreamNotEnabledForAccount, noStorage, notClustered:
		return true
	}
	return false
}

// streamConfig describes a stream that is read without JetStream consumers. Creating a consumer needs a second
// leader, and therefore a second election after a failure. Instead, the stream's leader republishes each entry when
// it is committed, and a node fetches missed entries from any replica.
func (t *Transport) streamConfig() jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name: t.streamName(), Subjects: []string{t.subject("append")}, Storage: jetstream.FileStorage, Replicas: replicas,
		MaxBytes: t.Limit, Discard: jetstream.DiscardNew, DenyDelete: true, AllowDirect: true,
		RePublish: &jetstream.RePublish{Source: t.subject("append"), Destination: t.subject("entry")},
		Metadata:  map[string]string{idKey: rand.Text()},
	}
}

// Append implements cluster.Transport. After an append has timed out, it sends no more entries until the leader has
// followers again. A leader without followers would store each retry. Once deposed, it needs a second or more to
// discard each of them, and until then the cluster cannot survive another failure.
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
	if info.Cluster == nil || info.Cluster.Leader == "" { // without a leader, a replica that is behind may have answered
		return cluster.LogInfo{}, errors.New("the journal has no leader")
	}
	if !slices.ContainsFunc(info.Cluster.Replicas, isActive) {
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
		all = append(all, cluster.Copy{Server: follower.Name, Current: !isLagging(follower)})
	}
	slices.SortFunc(all, func(a, b cluster.Copy) int { return strings.Compare(a.Server, b.Server) })
	return all
}

// maxCopyLag is how many Raft entries a copy of the stream may lag by and still count as current. The slower of the
// two followers always lags a little.
const maxCopyLag = 64

func isLagging(follower *jetstream.PeerInfo) bool {
	return !isActive(follower) || follower.Lag > maxCopyLag
}

// isActive reports whether the leader has heard from a follower recently, allowing for one missed heartbeat. Active
// is 0 for a follower that the leader has never heard from.
func isActive(follower *jetstream.PeerInfo) bool {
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
