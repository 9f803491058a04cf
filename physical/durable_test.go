package physical

import (
	"errors"
	"fmt"
	"testing"

	"ficus/api"
	"ficus/physical/internal/settings"
)

// A replica in memory has no timers, so nothing else makes these durable.
func TestCallsThatPromiseDurabilityOutlastAPowerCut(t *testing.T) {
	r, err := NewMemory(api.VolumeID{1}, 1, Options{})
	if err == nil {
		err = errors.Join(r.BecomeOnDemand(), r.PutMember(api.Member{ID: 1, Name: "a"}))
	}
	if err != nil {
		t.Fatal(err)
	}
	write := func(name string, then func(api.File) error) error {
		file, _, err := r.CreateFile(api.Place{Parent: api.Root, Name: name}, api.Spec{Mode: 0o644})
		if err != nil {
			return err
		}
		_, err = file.WriteAt([]byte(name), 0)
		return errors.Join(err, then(file))
	}
	folder := api.Place{Parent: api.Root, Name: "pinned"}
	state := func(r *Replica) string {
		pins, err := r.Pins()
		setting, settingErr := r.Setting("key")
		return fmt.Sprint(r.Status().Knowledge, pins, string(setting), err, settingErr)
	}
	for _, step := range []struct {
		name string
		call func() error
	}{
		{"File.Sync", func() error { return write("synced", api.File.Sync) }},
		{"Sync", func() error { return errors.Join(write("closed", api.File.Close), r.Sync()) }},
		{"Snapshot", func() error {
			err := write("served", api.File.Close)
			snapshot, failed := r.Snapshot()
			if failed == nil {
				snapshot.Close()
			}
			return errors.Join(err, failed)
		}},
		{"FillFrom", func() error {
			return errors.Join(write("filled", api.File.Close), r.FillFrom(t.Context(), nil, nil, func(int64) {}))
		}},
		{"SetSetting", func() error { return r.SetSetting("key", []byte("value")) }},
		{"SetNotes", func() error { return r.SetNotes(map[string]string{"key": "value"}) }},
		{"SetProfile", func() error { return r.SetProfile(func(p *api.Profile) { p.Class = "server" }) }},
		{"Pin", func() error {
			stat, err := r.Create(folder, api.Spec{Kind: api.KindDir, Mode: 0o755})
			return errors.Join(err, r.Pin(stat.ID))
		}},
		{"Unpin", func() error { _, err := r.Unpin(folder); return err }},
	} {
		before := state(r)
		err := step.call()
		restarted, restartErr := r.Restart()
		if err := errors.Join(err, restartErr); err != nil {
			t.Fatalf("%s: %v", step.name, err)
		}
		if after, kept := state(r), state(restarted); after == before || kept != after {
			t.Errorf("%s changed %s to %s, and a power cut leaves %s", step.name, before, after, kept)
		}
	}
}

func TestANewReplicaIsDurableWithItsSetUp(t *testing.T) {
	store, err := Open(t.TempDir(), Options{Manual: true})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = store.Close() }()
	r, err := store.Create(api.VolumeID{1}, 1, func(r *Replica) error { return r.QueueSetting("key", []byte("value")) })
	if err != nil {
		t.Fatal(err)
	}
	durable, err := r.core.Table.Snapshot()
	if err != nil {
		t.Fatal(err)
	}
	defer durable.Close()
	if _, found, err := durable.Get(settings.Prefix + "key"); !found {
		t.Errorf("the setting is not durable: %v", err)
	}
}
