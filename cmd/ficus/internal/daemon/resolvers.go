package daemon

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/resolve"
)

const (
	// debounceDelay gathers a burst of changes into one look at the conflicts.
	debounceDelay = 250 * time.Millisecond
	// retryDelay is how long a resolver that failed waits: a peer with the base may come.
	retryDelay = 10 * time.Minute
)

// resolving is what a volume's resolvers and notifications remember.
type resolving struct {
	sync.Mutex
	tried map[string]time.Time // by a conflict's version ids
	known map[api.Place]bool   // conflicts that the user has been told of
}

// watchConflicts looks at a volume's conflicts whenever its log has grown.
func (d *daemon) watchConflicts(ctx context.Context, vol *Volume) {
	for {
		_, logged := vol.replica.LastEvent()
		waiting, err := d.ResolveConflicts(ctx, vol)
		if err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrClosed) {
			d.Logger.Warn("cannot look at the conflicts", "dir", vol.dir(), "error", err)
		}
		var again <-chan time.Time
		if waiting > 0 {
			again = time.After(waiting)
		}
		select {
		case <-logged:
		case <-again:
		case <-ctx.Done():
		}
		select {
		case <-time.After(debounceDelay):
		case <-ctx.Done():
			return
		}
	}
}

// ResolveConflicts applies the resolvers, and tells the user of new conflicts that are left. It
// returns when to look again even if nothing changes.
func (d *daemon) ResolveConflicts(ctx context.Context, vol *Volume) (waiting time.Duration, err error) {
	t := &vol.resolving
	t.Lock()
	defer t.Unlock()
	rules, err := vol.resolver.Rules()
	if err != nil || len(rules) == 0 && !hasDesktop() {
		return 0, err
	}
	conflicts, err := vol.replica.Conflicts()
	if err != nil {
		return 0, err
	}
	tried, known := map[string]time.Time{}, map[api.Place]bool{}
	var fresh []string
	for i := range conflicts {
		c := &conflicts[i]
		key := fmt.Sprint(c.IDs())
		switch last := t.tried[key]; {
		case len(rules) == 0:
		case vol.replica.IsOpen(c.Place):
			// Its program would go on from the old version, and so conflict again.
			waiting = 5 * time.Second
		case time.Since(last) < retryDelay:
			tried[key] = last
		default:
			done, err := vol.resolver.Apply(ctx, rules, c)
			if done || errors.Is(err, api.ErrStale) || errors.Is(err, api.ErrNotFound) {
				continue
			}
			if tried[key] = time.Now(); err != nil && last.IsZero() {
				d.Logger.Info("a resolver left a conflict for a person", "path", filepath.Join(vol.dir(), c.Path), "reason", err)
			}
		}
		if known[c.Place] = true; !t.known[c.Place] {
			fresh = append(fresh, c.Path)
		}
	}
	if t.tried, t.known = tried, known; waiting == 0 && len(tried) > 0 {
		waiting = retryDelay
	}
	if err := notifyDesktop(ctx, vol.dir(), fresh); err != nil {
		d.Logger.Debug("cannot show a notification", "error", err)
	}
	return waiting, nil
}

func (d *daemon) Resolvers(_ context.Context, target *control.Target) (*control.ResolverList, error) {
	scope, err := d.scope(target)
	if err != nil {
		return nil, err
	}
	list := &control.ResolverList{}
	for _, at := range scope {
		rules, err := at.resolver.Rules()
		if err != nil {
			return nil, err
		}
		for _, rule := range rules {
			dir := filepath.Join(at.dir(), rule.Dir)
			list.Resolvers = append(list.Resolvers, &control.Resolver{Dir: []byte(dir), Pattern: []byte(rule.Pattern), With: []byte(rule.With)})
		}
	}
	return list, nil
}

func (d *daemon) SetResolver(ctx context.Context, request *control.SetResolverRequest) (*control.Empty, error) {
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	rule := resolve.Rule{Dir: at.path, Pattern: string(request.GetPattern()), With: string(request.GetWith())}
	if _, stat, err := at.Find(); rule.With != "" && err != nil {
		return nil, err
	} else if rule.With != "" && stat.Kind != api.KindDir {
		return nil, at.WrapError(api.ErrNotDir)
	}
	if err := at.setRule(rule); errors.Is(err, api.ErrNotFound) {
		return nil, fmt.Errorf("%q has no resolver for %q; `ficus resolver list` shows them", at, rule.Pattern)
	} else if err != nil {
		return nil, err
	}
	_, err = d.ResolveConflicts(ctx, at.Volume)
	at.RefreshMounts()
	return &control.Empty{}, err
}

func (v *Volume) setRule(rule resolve.Rule) error {
	v.resolving.Lock()
	defer v.resolving.Unlock()
	v.resolving.tried = nil
	return v.resolver.SetRule(rule)
}
