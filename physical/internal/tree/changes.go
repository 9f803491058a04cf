package tree

import (
	"slices"

	"ficus/api"
)

// This file tells the layer above which of its cached answers are out of date.

func (tx *Tx) changed(at api.Place) {
	if tx.Outside || !slices.Contains(tx.direct, at) {
		tx.result.Changes = append(tx.result.Changes, api.Change{Object: at.Parent, Name: at.Name})
	}
}

func (tx *Tx) announce(e *edit) {
	row, was := e.row, &e.was
	if !was.Visible() {
		return
	}
	if tx.Outside || row.Host != was.Host {
		tx.result.Changes = append(tx.result.Changes, api.Change{Object: row.ID()})
		if !row.Host.IsZero() {
			tx.result.Changes = append(tx.result.Changes, api.Change{Object: row.Host})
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
