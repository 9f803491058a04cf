// Package lan lists the host's network addresses, watches them for changes, and multicasts on them.
package lan

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"
)

// debounce lets a burst of changes finish before they are looked at.
const debounce = 50 * time.Millisecond

// LocalAddr is an address of this host at which a listener can be reached.
type LocalAddr struct {
	Addr      netip.Addr
	Interface int // index; 0 if no interface lists the address
}

// LocalAddrs lists where a listener bound to the given address can be reached, IPv4
// first. A wildcard stands for loopback only if the host has nothing else.
func LocalAddrs(bound netip.Addr) ([]LocalAddr, error) {
	interfaces, err := net.Interfaces()
	var addrs []LocalAddr
	for _, iface := range interfaces {
		if iface.Flags&net.FlagUp == 0 {
			continue
		}
		addresses, listErr := iface.Addrs()
		err = errors.Join(err, listErr)
		for _, address := range addresses {
			if prefix, err := netip.ParsePrefix(address.String()); err == nil && covers(bound, prefix) {
				addrs = append(addrs, LocalAddr{prefix.Addr(), iface.Index})
			}
		}
	}
	switch {
	case !bound.IsUnspecified() && len(addrs) > 0:
		return []LocalAddr{{bound, addrs[0].Interface}}, err
	case !bound.IsUnspecified():
		return []LocalAddr{{Addr: bound}}, err
	case len(addrs) == 0:
		loopback, loopbackErr := LocalAddrs(netip.AddrFrom4([4]byte{127, 0, 0, 1}))
		return loopback, cmp.Or(err, loopbackErr)
	}
	slices.SortFunc(addrs, func(a, b LocalAddr) int { return a.Addr.Compare(b.Addr) })
	return addrs, err
}

func covers(bound netip.Addr, own netip.Prefix) bool {
	switch {
	case bound.IsUnspecified():
		return own.Addr().IsGlobalUnicast() && (bound.Is6() || own.Addr().Is4())
	case bound.IsLoopback():
		return own.Contains(bound)
	}
	return own.Addr() == bound
}

// Watch calls changed whenever the host's interfaces or addresses may have
// changed, until stop returns. The kernel says when, so nothing polls.
func Watch(changed func()) (stop func(), err error) {
	fd, err := routingSocket()
	if err != nil {
		return nil, err
	}
	if err := syscall.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, syscall.Close(fd))
	}
	events, done := os.NewFile(uintptr(fd), "routing socket"), make(chan struct{})
	go func() {
		defer close(done)
		// Any event causes a fresh look, so neither its content nor a dropped one matters.
		for next(events, time.Time{}) {
			for quiet := time.Now().Add(debounce); next(events, quiet); {
				continue
			}
			changed()
		}
	}()
	return func() {
		_ = events.Close()
		<-done
	}, nil
}

func next(events *os.File, deadline time.Time) bool {
	if events.SetReadDeadline(deadline) != nil {
		return false
	}
	_, err := events.Read(make([]byte, 1))
	return err == nil || errors.Is(err, syscall.ENOBUFS)
}
