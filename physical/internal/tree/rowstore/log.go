package rowstore

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/vv"
)

// This file stores the log. An event holds the contents that it replaced, which
// makes the log the history too, and keeps their bytes from being swept.

// versionKeys lists the keys under which an event's contents are found.
func versionKeys(event *api.Event) []string {
	var keys []string
	for i := range event.Gone.Contents {
		for _, stamp := range []vv.Stamp{event.Gone.Contents[i].Stamp, event.Gone.Contents[i].Alias} {
			if !stamp.IsZero() {
				keys = append(keys, versionPrefix+IDKey(api.ObjectID(stamp)))
			}
		}
	}
	return keys
}

// PutEvent stores an event, and indexes its contents by stamp for Recall.
func (tx *Tx) PutEvent(event *api.Event) {
	encodeEvent(tx.encoder(), event)
	tx.set(EventKey(event.ID))
	for _, key := range versionKeys(event) {
		tx.KV.Set(key, []byte(EventKey(event.ID)))
	}
}

func scanEvents(from kv.Reader, after api.EventID, visit func(api.Event) bool) error {
	var failed error
	err := from.Scan(EventPrefix, EventKey(after+1), func(key string, value []byte) bool {
		var event api.Event
		event, failed = DecodeEvent(key, value)
		return failed == nil && visit(event)
	})
	if err != nil {
		return err
	}
	return failed
}

func readEvent(from kv.Reader, key string) (api.Event, error) {
	value, found, err := from.Get(key)
	if err != nil || !found {
		return api.Event{}, err
	}
	return DecodeEvent(key, value)
}

// Events visits the log after a given event, until visit returns false. It needs no lock.
func (t *Store) Events(after api.EventID, visit func(api.Event) bool) error {
	return scanEvents(t.Table, after, visit)
}

// Event returns one event, or the zero Event if it is gone. It needs no lock.
func (t *Store) Event(id api.EventID) (api.Event, error) { return readEvent(t.Table, EventKey(id)) }

// Recall finds a content in history by its stamp or alias, and returns an object with only
// that content. The object is empty if there is none. It needs no lock.
func (t *Store) Recall(version vv.Stamp) (api.Object, error) {
	key, found, err := t.Table.Get(versionPrefix + IDKey(api.ObjectID(version)))
	if err != nil || !found {
		return api.Object{}, err
	}
	event, err := readEvent(t.Table, string(key))
	i := slices.IndexFunc(event.Gone.Contents, func(c api.Content) bool { return c.Stamp == version || c.Alias == version })
	if err != nil || i < 0 {
		return api.Object{}, err
	}
	event.Gone.Contents = event.Gone.Contents[i : i+1]
	return event.Gone, nil
}

// ForgetEvent drops an event's contents from history. Unless keepEvent is set, it deletes the
// event too.
func (tx *Tx) ForgetEvent(id api.EventID, keepEvent bool) {
	event, err := readEvent(tx.KV, EventKey(id))
	if tx.Fail(err); event.ID == 0 {
		return
	}
	for _, key := range versionKeys(&event) {
		// A version that was replaced twice is indexed under the later event, which keeps the key.
		if string(tx.Get(key)) == EventKey(id) {
			tx.KV.Delete(key)
		}
	}
	if event.Gone = (api.Object{Kind: event.Gone.Kind}); keepEvent {
		tx.PutEvent(&event)
	} else {
		tx.KV.Delete(EventKey(id))
	}
}
