package identity

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"ficus/api"
)

// The block holds the seed and then the public key. Any 32 bytes are a valid seed, so only the
// public key can reveal damage.
const blockType = "FICUS NODE KEY"

// Load reads the key at path, and first creates it if there is none. A damaged
// file is an error and is left alone, since a new key would be a new node.
func Load(path string) (*Identity, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil {
			return nil, fmt.Errorf("create the node key: %w", err)
		}
		text, err = os.ReadFile(path)
	}
	if err != nil {
		return nil, fmt.Errorf("read the node key: %w", err)
	}
	block, _ := pem.Decode(text)
	if block != nil && block.Type == blockType && len(block.Bytes) == ed25519.PrivateKeySize {
		private := ed25519.NewKeyFromSeed(block.Bytes[:ed25519.SeedSize])
		if private.Equal(ed25519.PrivateKey(block.Bytes)) {
			return newIdentity(private)
		}
	}
	return nil, fmt.Errorf("node key %s: %w; restore it from a backup, or remove it and join each volume again", path, api.ErrDamaged)
}

// create links a finished file into place, so that a crash leaves no partial key, and only one
// of two racing processes wins.
func create(path string) error {
	_, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return err
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".key-*")
	if err != nil {
		return err
	}
	err = errors.Join(pem.Encode(draft, &pem.Block{Type: blockType, Bytes: private}), draft.Sync(), draft.Close())
	if err == nil {
		if err = os.Link(draft.Name(), path); errors.Is(err, fs.ErrExist) {
			err = nil
		}
	}
	if err := errors.Join(err, os.Remove(draft.Name())); err != nil {
		return err
	}
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
