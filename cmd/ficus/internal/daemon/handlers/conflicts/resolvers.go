package conflicts

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile/resolve"
)

// ResolverHandler answers `ficus resolver`.
type ResolverHandler struct{ Volumes *volumes.Set }

func (h ResolverHandler) Resolvers(_ context.Context, target *control.Target) (*control.ResolverList, error) {
	scope, err := h.Volumes.Scope(target)
	if err != nil {
		return nil, err
	}
	list := &control.ResolverList{}
	for _, at := range scope {
		rules, err := at.Resolver.Rules()
		if err != nil {
			return nil, err
		}
		for _, rule := range rules {
			dir := filepath.Join(at.Dir(), rule.Dir)
			list.Resolvers = append(list.Resolvers, &control.Resolver{Dir: []byte(dir), Pattern: []byte(rule.Pattern), With: []byte(rule.With)})
		}
	}
	return list, nil
}

func (h ResolverHandler) SetResolver(ctx context.Context, request *control.SetResolverRequest) (*control.Empty, error) {
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	rule := resolve.Rule{Dir: at.Path, Pattern: string(request.GetPattern()), With: string(request.GetWith())}
	if _, err := at.FindFolder(); rule.With != "" && err != nil {
		return nil, err
	}
	if err := at.Tasks.SetResolver(rule); errors.Is(err, api.ErrNotFound) {
		return nil, fmt.Errorf("%q has no resolver for %q; `ficus resolver list` shows them", at, rule.Pattern)
	} else if err != nil {
		return nil, err
	}
	err = at.Tasks.ResolveConflicts(ctx)
	at.RefreshMounts()
	return &control.Empty{}, err
}
