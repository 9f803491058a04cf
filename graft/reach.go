package graft

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/graft/remote"
	"ficus/volume"
)

const (
	// reachTime bounds the whole search for a replica.
	reachTime = 2 * time.Second
	// headStart is how long one node is asked alone before the next is asked too.
	headStart = 100 * time.Millisecond
)

// visit is a remote replica that has accepted this node as a guest.
type visit struct {
	Site
	*remote.Files
}

// credentials gathers this node's credentials in the volumes above a graft.
func (g *graft) credentials() (credentials []remote.Credential) {
	for above := g.above; above != nil; above = above.above {
		if v := g.node().Local(above.volume); v != nil {
			if chain, err := volume.Credentials(v.replica); err == nil { // the mesh reports damaged ones
				credentials = append(credentials, remote.Credential{Volume: above.volume, Chain: chain})
			}
		}
	}
	return credentials
}

// others lists the other nodes in the point's table.
func (g *graft) others() (sites []Site, err error) {
	options := g.node().options
	if options.Network == nil {
		return nil, transport.ErrOffline
	}
	err = g.ns.within(g.point, api.OpXattr, func(a *attachment) error {
		table, err := readTable(a.Files, inner(g.point))
		sites = table.Sites
		return err
	})
	sites = slices.DeleteFunc(sites, func(s Site) bool { return s.Key == options.Identity.Key() })
	if err == nil && len(sites) == 0 {
		err = fmt.Errorf("%w: the graft point lists no other node", api.ErrUnreachable)
	}
	return sites, err
}

func (g *graft) visitAt(ctx context.Context, site Site, credentials []remote.Credential) (*remote.Files, error) {
	link, err := g.node().options.Network.Link(ctx, site.Key, site.Addresses)
	if err != nil {
		return nil, err
	}
	files, err := remote.Visit(ctx, link, g.volume, credentials)
	if err != nil {
		return nil, err
	}
	// The table only says where to ask: the host has to prove that it is a member.
	if _, err := volume.Verify(g.volume, site.Key, files.Chain(), func(api.MemberID) (api.Member, bool) { return api.Member{}, false }); err != nil {
		files.Close()
		return nil, fmt.Errorf("%w: it is no member of the volume: %s", api.ErrUnreachable, err.Error())
	}
	return files, nil
}

// visit returns the first remote replica that accepts this node. The last host is asked first,
// as it has all that was written through this graft. The caller holds g.attaching.
func (g *graft) visit(ctx context.Context) (*visit, error) {
	sites, err := g.others()
	if err != nil {
		return nil, g.explain(err)
	}
	if i := slices.IndexFunc(sites, func(s Site) bool { return s.Key == g.lastHost }); i > 0 {
		sites[0], sites[i] = sites[i], sites[0]
	}
	ctx, cancel := context.WithTimeout(ctx, reachTime)
	defer cancel()
	type answer struct {
		visit
		err error
	}
	answers, credentials, next := make(chan answer), g.credentials(), time.NewTimer(0)
	defer next.Stop()
	decided := make(chan struct{})
	defer close(decided)
	var fallback *visit
	var failures []error
	for asked, heard := 0, 0; heard < asked || asked < len(sites) && ctx.Err() == nil; {
		select {
		case <-next.C:
			if asked == len(sites) {
				continue
			}
			site := sites[asked]
			asked++
			next.Reset(headStart)
			go func() {
				files, err := g.visitAt(ctx, site, credentials)
				select {
				case answers <- answer{visit{site, files}, err}:
				case <-decided:
					if err == nil {
						files.Close()
					}
				}
			}()
		case a := <-answers:
			heard++
			next.Reset(0)
			if a.err != nil {
				failures = append(failures, fmt.Errorf("%q: %w", a.Name, a.err))
				continue
			}
			if fallback != nil {
				fallback.Close()
			}
			if fallback = &a.visit; !a.HostIsReadOnly() {
				return fallback, nil
			}
		}
	}
	if fallback != nil {
		return fallback, nil
	}
	return nil, g.explain(summarize(failures))
}

// summarize joins the reasons why no node served the graft. If one was not reached, the kind
// is ErrUnreachable, unless another knows this node to be retired.
func summarize(failures []error) error {
	all, kind := errors.Join(failures...), api.ErrUnreachable
	switch {
	case errors.Is(all, api.ErrRetired):
		kind = api.ErrDenied
	case all == nil:
		return kind
	case !errors.Is(all, api.ErrUnreachable):
		return all
	}
	return summary{all.Error(), kind}
}

// summary is an error whose text already includes its kind.
type summary struct {
	text string
	kind api.Error
}

func (s summary) Error() string { return s.text }
func (s summary) Unwrap() error { return s.kind }

// RequestToken asks the nodes that store the volume for a token, using this node's membership
// of a volume above it.
func (c *Crossing) RequestToken(ctx context.Context) (volume.Token, error) {
	g := c.graft
	sites, err := g.others()
	if err != nil {
		return volume.Token{}, err
	}
	var failures []error
	for _, site := range sites {
		token, err := g.requestTokenAt(ctx, site)
		if err == nil {
			return token, nil
		}
		failures = append(failures, fmt.Errorf("%q: %w", site.Name, err))
	}
	return volume.Token{}, summarize(failures)
}

func (g *graft) requestTokenAt(ctx context.Context, site Site) (volume.Token, error) {
	dialCtx, cancel := context.WithTimeout(ctx, reachTime)
	defer cancel()
	link, err := g.node().options.Network.Link(dialCtx, site.Key, site.Addresses)
	if err != nil {
		return volume.Token{}, err
	}
	text, err := remote.Enlist(ctx, link, g.volume, g.credentials())
	if err != nil {
		return volume.Token{}, err
	}
	token, err := volume.ParseToken(text)
	if err == nil && (token.Volume != g.volume || token.Inviter != site.Key) {
		err = fmt.Errorf("%w token: it is for another volume", api.ErrInvalid)
	}
	if !slices.Contains(token.Addresses, link.Address()) {
		token.Addresses = slices.Insert(token.Addresses, 0, link.Address())
	}
	return token, err
}
