package daemon

import (
	"errors"
	"fmt"
	"io"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/sqlite"
	"ficus/physical"
)

// print sends a version's bytes. A database comes as one file that needs no
// journal or WAL beside it, as its own bytes alone may lack commits, or be torn.
func (l location) print(version *api.Content, stream control.Control_CatServer, open func(api.Ref) *physical.Content) (err error) {
	content := open(version.Data)
	defer content.Close()
	whole := io.NewSectionReader(content, 0, version.Data.Size)
	for _, companion := range version.Companions {
		log, recovered := open(companion.Data), sqlite.Checkpointed
		defer log.Close()
		if companion.Suffix == api.JournalSuffix {
			recovered = sqlite.RolledBack
		}
		if whole, err = recovered(whole, io.NewSectionReader(log, 0, companion.Data.Size)); err != nil {
			return fmt.Errorf("read the %s of %q: %w", companion.Suffix, l, err)
		}
	}
	for offset := int64(0); offset < whole.Size(); offset += batchBytes {
		data := make([]byte, min(batchBytes, whole.Size()-offset))
		if _, err := whole.ReadAt(data, offset); err != nil && !errors.Is(err, io.EOF) {
			return fmt.Errorf("read %q: %w", l, err)
		}
		if err := stream.Send(&control.Data{Data: data}); err != nil {
			return err
		}
	}
	return nil
}
