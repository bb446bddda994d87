package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	// For large payloads, the window is reduced until at most subscriberBudget bytes are in transit
	// to one subscriber, and at most totalBudget bytes to all. Otherwise a closed loop would only
	// measure which broker has the largest buffers.
	subscriberBudget = 512 << 10
	totalBudget      = 64 << 20

	maxBatchBytes = 256 << 20
	maxFilters    = 1000
	// maxStreams limits the memory for checking the order of each publisher's messages at each subscriber.
	maxStreams = 20_000_000
)

// Parse parses NAME[,KEY=VALUE…]. common holds more KEY=VALUE pairs, and the pairs in spec override them.
func Parse(spec, common string) (*Scenario, error) {
	name, own, _ := strings.Cut(spec, ",")
	s, err := find(name)
	if err != nil {
		return nil, err
	}
	s.Name = spec
	given, err := split(common + "," + own)
	if err == nil {
		err = s.apply(given)
	}
	if err != nil {
		return nil, fmt.Errorf("scenario %s: %w", name, err)
	}
	return &s, nil
}

// settings has the value of each parameter that was given.
type settings map[string]string

func (g settings) has(name string) bool { _, ok := g[name]; return ok }

func split(list string) (settings, error) {
	var names []string
	for _, p := range parameters {
		names = append(names, p.name)
	}
	given := settings{}
	for item := range strings.SplitSeq(list, ",") {
		switch name, value, found := strings.Cut(item, "="); {
		case item == "":
		case !slices.Contains(names, name):
			return nil, fmt.Errorf("there is no parameter %q; choose from: %s", name, strings.Join(names, ", "))
		case !found && slices.Contains(booleans, name):
			given[name] = "true"
		default:
			given[name] = value
		}
	}
	return given, nil
}

func (s *Scenario) apply(given settings) error {
	window, batch := cmp.Or(s.Window, defaultWindow), cmp.Or(s.Batch, defaultBatch)
	for _, p := range parameters {
		switch value, ok := given[p.name]; {
		case !ok:
		case p.applies != nil && !p.applies(s.Shape):
			return fmt.Errorf("%s has no meaning here, since the scenario is about connections", p.name)
		default:
			if err := p.set(s, value); err != nil {
				return fmt.Errorf("%s cannot be %q; %w", p.name, value, err)
			}
		}
	}
	if s.TLS && s.clientsWithTLS > 0 && !given.has("clients") {
		s.Publishers = s.clientsWithTLS
	}
	if err := s.matchSides(given); err != nil {
		return err
	}
	if s.rateEach > 0 {
		s.Rate = s.rateEach * float64(s.Publishers)
	}
	s.fitWindow(given, window, batch)
	return s.check()
}

func (s *Scenario) matchSides(given settings) error {
	side := "publishers"
	if s.Shape == FanOut || s.Shape == Pairs && given.has("subscribers") {
		side = "subscribers"
	}
	switch {
	case given.has("clients") && given.has(side):
		return fmt.Errorf("clients and %s set the same number; give one of them", side)
	case s.Shape != Pairs && s.Shape.HasTraffic():
	case given.has("publishers") && given.has("subscribers") && s.Publishers != s.Subscribers:
		return errors.New("pairs have as many publishers as subscribers; for other numbers, set shape to fanout, fanin or shared")
	case given.has("subscribers"):
		s.Publishers = s.Subscribers
	default:
		s.Subscribers = s.Publishers
	}
	return nil
}

// fitWindow chooses the window and the batch, unless they were given. It starts from the scenario's own values.
func (s *Scenario) fitWindow(given settings, window, batch int) {
	closed := s.Rate == 0 && s.Shape.HasTraffic()
	switch {
	case given.has("window"):
	case !closed:
		s.Window = 0
	case given.has("batch"):
		s.Window = max(min(window, s.largestWindow()), s.Batch)
	default:
		s.Window = min(window, s.largestWindow())
	}
	switch {
	case given.has("batch"):
	case closed:
		s.Batch = max(1, min(batch, s.Window*batch/window))
	default:
		s.Batch = 1
	}
}

// largestWindow returns the largest window within subscriberBudget and totalBudget.
func (s *Scenario) largestWindow() int {
	if s.Payload <= defaultPayload {
		return maxWindow
	}
	total := s.Payload * s.Publishers * s.Copies()
	return max(1, min(totalBudget/max(total, 1), subscriberBudget/max(total/s.Subscribers, 1)))
}

func (s *Scenario) check() error {
	switch {
	case s.Window > 0 && s.Batch > s.Window:
		return fmt.Errorf("a batch of %d does not fit in a window of %d", s.Batch, s.Window)
	case s.Retain && s.Payload == 0:
		return errors.New("retain needs a payload, since an empty message only clears its topic")
	case s.Batch*s.Payload > maxBatchBytes:
		return fmt.Errorf("a batch of %d such payloads is more than %d MiB", s.Batch, maxBatchBytes>>20)
	case s.Shape == FanOut && s.Publishers > maxFilters:
		return fmt.Errorf("in a fan-out each publisher takes a subscription, so there can be %d; shape fanin uses a wildcard", maxFilters)
	case s.Publishers*s.Copies() > maxStreams:
		return fmt.Errorf("publishers times subscribers is more than the %d whose order can be checked", maxStreams)
	}
	return nil
}
