package api

import (
	"cmp"
	"slices"

	"ficus/vv"
)

// version is a Name, Content or Attr. One stamp can be on several records of an
// object, so a version's identity is its stamp and its record.
type version[V Name | Content | Attr] interface {
	*V
	origin() *Origin
	compare(other *V) int
}

func (o *Origin) origin() *Origin { return o }

func (n *Name) compare(other *Name) int {
	return cmp.Or(vv.Stamp(n.Link).Compare(vv.Stamp(other.Link)), n.Stamp.Compare(other.Stamp))
}

func (c *Content) compare(other *Content) int { return c.Stamp.Compare(other.Stamp) }

func (a *Attr) compare(other *Attr) int {
	return cmp.Or(cmp.Compare(a.Key, other.Key), a.Stamp.Compare(other.Stamp))
}

func contains[V Name | Content | Attr, P version[V]](sorted []V, v *V) bool {
	_, found := slices.BinarySearchFunc(sorted, v, func(e V, v *V) int { return P(&e).compare(v) })
	return found
}

func union[V Name | Content | Attr, P version[V]](a, b []V) []V {
	if len(b) == 0 {
		return a
	}
	all := slices.Concat(a, b)
	slices.SortStableFunc(all, func(x, y V) int { return P(&x).compare(&y) })
	return slices.CompactFunc(all, func(x, y V) bool { return P(&x).compare(&y) == 0 })
}

func filter[V Name | Content | Attr](versions []V, keep func(*V) bool) []V {
	for i := range versions {
		if keep(&versions[i]) {
			continue
		}
		kept := slices.Clone(versions[:i])
		for j := i + 1; j < len(versions); j++ {
			if keep(&versions[j]) {
				kept = append(kept, versions[j])
			}
		}
		return kept
	}
	return versions
}

func without[V Name | Content | Attr, P version[V]](a, b []V) []V {
	b = union[V, P](nil, b)
	return filter(a, func(v *V) bool { return !contains[V, P](b, v) })
}

func rewrite[V Name | Content | Attr, P version[V]](versions []V, change func(*Origin)) []V {
	versions = slices.Clone(versions)
	for i := range versions {
		change(P(&versions[i]).origin())
	}
	return versions
}

// With returns o and the versions of other.
func (o Object) With(other Object) Object {
	if o.Kind == 0 {
		o.Kind, o.Born = other.Kind, other.Born
	}
	o.Names = union(o.Names, other.Names)
	o.Contents = union(o.Contents, other.Contents)
	o.Attrs = union(o.Attrs, other.Attrs)
	return o
}

// Without returns o less the versions of other.
func (o Object) Without(other Object) Object {
	o.Names = without(o.Names, other.Names)
	o.Contents = without(o.Contents, other.Contents)
	o.Attrs = without(o.Attrs, other.Attrs)
	return o
}

// Where returns the versions of o whose origin passes the test.
func (o Object) Where(keep func(Origin) bool) Object {
	o.Names = filter(o.Names, func(n *Name) bool { return keep(n.Origin) })
	o.Contents = filter(o.Contents, func(c *Content) bool { return keep(c.Origin) })
	o.Attrs = filter(o.Attrs, func(a *Attr) bool { return keep(a.Origin) })
	return o
}

// WithOrigins returns o with every version's origin changed.
func (o Object) WithOrigins(change func(*Origin)) Object {
	o.Names = rewrite(o.Names, change)
	o.Contents = rewrite(o.Contents, change)
	o.Attrs = rewrite(o.Attrs, change)
	return o
}

// Same reports whether both hold the same versions.
func (o *Object) Same(other *Object) bool {
	return same(o.Names, other.Names) && same(o.Contents, other.Contents) && same(o.Attrs, other.Attrs)
}

func same[V Name | Content | Attr, P version[V]](a, b []V) bool {
	return slices.EqualFunc(a, b, func(x, y V) bool {
		return P(&x).compare(&y) == 0 && P(&x).origin().StandIn == P(&y).origin().StandIn
	})
}

func ascending[V Name | Content | Attr, P version[V]](versions []V) bool {
	for i := 1; i < len(versions); i++ {
		if P(&versions[i-1]).compare(&versions[i]) >= 0 {
			return false
		}
	}
	return true
}
