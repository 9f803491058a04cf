package tasks

import (
	"context"
	"errors"
	"fmt"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"ficus/api"
	"ficus/reconcile/resolve"
)

const (
	// debounceDelay gathers a burst of changes into one check of the conflicts.
	debounceDelay = 250 * time.Millisecond
	// retryDelay is how long a resolver that failed waits before it tries again, as a peer with the merge base may have come.
	retryDelay = 10 * time.Minute
)

// watchConflicts applies the resolvers whenever the volume's log has grown.
func (t *Tasks) watchConflicts(ctx context.Context) {
	for {
		_, logged := t.vol.Replica.LastEvent()
		waiting, err := t.applyResolvers(ctx)
		if err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrClosed) {
			t.log.Warn("cannot look at the conflicts", "dir", t.vol.MountDir(), "error", err)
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

// ResolveConflicts applies the resolvers now.
func (t *Tasks) ResolveConflicts(ctx context.Context) error {
	_, err := t.applyResolvers(ctx)
	return err
}

// applyResolvers also tells the user of new conflicts that remain. It returns how soon to try
// again even if nothing changes, or zero.
func (t *Tasks) applyResolvers(ctx context.Context) (waiting time.Duration, err error) {
	t.resolveMu.Lock()
	defer t.resolveMu.Unlock()
	rules, err := t.vol.Resolver.Rules()
	if err != nil || len(rules) == 0 && !hasDesktop() {
		return 0, err
	}
	conflicts, err := t.vol.Replica.Conflicts()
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
		case t.vol.Replica.IsOpen(c.Place):
			// Its program would go on from the old version, and so conflict again.
			waiting = 5 * time.Second
		case time.Since(last) < retryDelay:
			tried[key] = last
		default:
			done, err := t.vol.Resolver.Apply(ctx, rules, c)
			if done || errors.Is(err, api.ErrStale) || errors.Is(err, api.ErrNotFound) {
				continue
			}
			if tried[key] = time.Now(); err != nil && last.IsZero() {
				t.log.Info("a resolver left a conflict for a person", "path", filepath.Join(t.vol.MountDir(), c.Path), "reason", err)
			}
		}
		if known[c.Place] = true; !t.known[c.Place] {
			fresh = append(fresh, c.Path)
		}
	}
	if t.tried, t.known = tried, known; waiting == 0 && len(tried) > 0 {
		waiting = retryDelay
	}
	if err := notifyDesktop(ctx, t.vol.MountDir(), fresh); err != nil {
		t.log.Debug("cannot show a notification", "error", err)
	}
	return waiting, nil
}

// SetResolver adds or removes a rule, and lets the conflicts that failed be tried again.
func (t *Tasks) SetResolver(rule resolve.Rule) error {
	t.resolveMu.Lock()
	defer t.resolveMu.Unlock()
	t.tried = nil
	return t.vol.Resolver.SetRule(rule)
}

func hasDesktop() bool {
	return os.Getenv("DBUS_SESSION_BUS_ADDRESS") != "" || os.Getenv("DISPLAY") != "" || os.Getenv("WAYLAND_DISPLAY") != ""
}

// notifyDesktop shows one notification about some new conflicts.
func notifyDesktop(ctx context.Context, dir string, paths []string) error {
	if len(paths) == 0 || !hasDesktop() {
		return nil
	}
	title := "A conflict needs you"
	if len(paths) > 1 {
		title = fmt.Sprintf("%d conflicts need you", len(paths))
	}
	var body strings.Builder
	for _, path := range paths[:min(len(paths), 3)] {
		fmt.Fprintln(&body, strconv.Quote(dir+"/"+path))
	}
	body.WriteString("Run: ficus resolve")
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	// The body may hold markup, and notify-send reads backslash escapes in it.
	text := strings.ReplaceAll(html.EscapeString(body.String()), `\`, `\\`)
	return exec.CommandContext(ctx, "notify-send", "--app-name=Ficus", "--", title, text).Run()
}
