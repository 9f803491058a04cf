package strict

import (
	"slices"

	"ficus/api"
	"ficus/logical/strict/internal/table"
)

const (
	maxPositions = 1 << 16
	// maxDepth ends a walk through removed folders, which may name each other.
	maxDepth = 8192
)

// position says where an object is. Its folder is nil outside strict folders.
type position struct {
	folder *folder
	path   table.Path
	// linked says that it has other ways too.
	linked bool
}

// claim is what it takes to change the object. No way stands for all of a hard link's.
func (s position) claim() table.Claim {
	if s.linked {
		return s.folder.whole()
	}
	return table.Claim{Path: s.path}
}

// below gives the spot of something in a folder.
func (s position) below(id api.ObjectID) position {
	if s.folder == nil {
		return s
	}
	return position{folder: s.folder, path: append(slices.Clip(s.path), id)}
}

// locate costs nothing in a volume without strict folders.
func (l *Layer) locate(id api.ObjectID) (position, error) {
	folders := l.folders()
	if len(folders) == 0 {
		return position{}, nil
	}
	return l.trace(id, folders, l.moves.Load(), 0)
}

func (l *Layer) trace(id api.ObjectID, folders map[api.ObjectID]*folder, moves uint64, depth int) (s position, err error) {
	l.mu.Lock()
	s, known := l.positions[id]
	known = known && l.positionsAt == moves
	l.mu.Unlock()
	if known {
		return s, nil
	}
	w, err := l.replica.Whereabouts(id)
	if err != nil || depth > maxDepth {
		return position{}, err
	}
	s = position{}
	for _, parent := range w.Parents {
		above, err := l.trace(parent, folders, moves, depth+1)
		if err != nil {
			return position{}, err
		}
		// Nodes may show a union under different ids, but agree on its parts.
		if s = above.below(w.Parts[0]); s.folder != nil {
			s.linked = len(w.Parents) > 1
			break
		}
	}
	// Where two nodes have nested strict folders unknowingly, the outer counts.
	for _, part := range w.Parts {
		if f := folders[part]; f != nil && s.folder == nil {
			s = position{folder: f, path: table.Path{part}}
		}
	}
	l.remember(moves, id, s)
	return s, nil
}

func (l *Layer) remember(moves uint64, id api.ObjectID, s position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if moves != l.moves.Load() {
		return
	}
	if l.positionsAt != moves || l.positions == nil || len(l.positions) >= maxPositions {
		l.positions, l.positionsAt = map[api.ObjectID]position{}, moves
	}
	l.positions[id] = s
}

// found spares a later call the search for a file that was just seen in a folder.
func (l *Layer) found(moves uint64, dir position, stat *api.Stat) {
	if stat.Kind != api.KindDir && stat.Links == 1 {
		l.remember(moves, stat.ID, dir.below(stat.ID))
	}
}
