package tree

import (
	"slices"

	"ficus/api"
)

// This file tells the layer above which of its cached answers are out of date.

// changed reports a name in every part of a union: a program can be in any.
func (tx *Tx) changed(at api.Place) {
	before := len(tx.result.Changes)
	if tx.report(at); len(tx.result.Changes) > before {
		tx.result.Changes[before].Folder = len(tx.slot(at).dirs) > 0
	}
	for _, part := range tx.Row(at.Parent).Parts {
		tx.report(api.Place{Parent: part, Name: at.Name})
	}
}

func (tx *Tx) report(at api.Place) {
	if tx.Outside || !slices.Contains(tx.direct, at) {
		tx.result.Changes = append(tx.result.Changes, api.Change{Object: at.Parent, Name: at.Name})
	}
}

// rehosted reports the names that a folder gained or lost with a union.
func (tx *Tx) rehosted(row, was *Row) {
	for _, host := range []api.ObjectID{was.host(), row.host()} {
		tx.scan(slotPrefix+IDKey(host), "", func(key string, _ []byte) bool {
			tx.report(api.Place{Parent: row.ID(), Name: placeOfKey(key).Name})
			return true
		})
	}
	// The scan misses what left the old host in this transaction.
	for at := range tx.slots {
		if at.Parent == was.host() {
			tx.report(api.Place{Parent: row.ID(), Name: at.Name})
		}
	}
}

func (tx *Tx) announce(e *edit) {
	row, was := e.row, &e.was
	if !was.Visible() {
		return
	}
	if row.Host != was.Host {
		tx.rehosted(row, was)
	}
	if parts := tx.parts(row); tx.Outside || len(parts) > 1 || row.Host != was.Host || len(was.Parts) > 0 {
		for _, part := range parts {
			tx.result.Changes = append(tx.result.Changes, api.Change{Object: part.ID()})
		}
	}
	if row.Generation == was.Generation {
		return
	}
	for _, spot := range row.Spots {
		at := spot.slot()
		if s := tx.slot(at); s.alias != "" {
			at.Name = s.alias
		}
		tx.changed(at)
	}
}

func (tx *Tx) announceSlots() {
	for at, e := range tx.slots {
		if e.owner() != e.showed {
			tx.changed(at)
		}
	}
}
