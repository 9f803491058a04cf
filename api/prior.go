package api

// Touched is a change only to a modification time, or to whether an object is local. A restore
// needs it, and `ficus log` leaves it out.
const Touched EventKind = "touch"

// Prior is the state before an event, apart from names and contents. Events that the first
// release logged have none.
type Prior struct {
	// Attributes holds the object's earlier attributes. Its Kind is zero unless the event
	// changed them or the Mtime.
	Attributes Object
	Mtime      Time
	Local      bool
	// Hidden says that none of the replaced contents was the visible one.
	Hidden bool
	// Passing says that the replaced content was an intermediate state of a file that stayed open.
	Passing          bool
	Place, FromPlace PriorPlace
}

// PriorPlace is the state of a place before an event.
type PriorPlace struct {
	// FolderTime is the folder's modification time, or zero if the event left that alone.
	FolderTime Time
	// Shown is the file that had the name, if several claimed it.
	Shown ObjectID
	// Alias is the name under which a file was shown, if another object had won its real name.
	Alias string
}
