package api

// Touched is a change of nothing but a modification time, or of whether something is
// local. A restore needs it, and `ficus log` leaves it out.
const Touched EventKind = "touch"

// Prior is what stood before an event, besides names and contents. The first release
// logged none of it.
type Prior struct {
	// Attributes has the object's, and no Kind unless the event changed them or its Mtime.
	Attributes Object
	Mtime      Time
	Local      bool
	// Hidden says that none of the contents that went was the one shown.
	Hidden bool
	// Passing says that the content that went was a state of a file that stayed open.
	Passing          bool
	Place, FromPlace PriorPlace
}

// PriorPlace is what an event found at a place.
type PriorPlace struct {
	// FolderTime is the folder's modification time, or zero if the event left that alone.
	FolderTime Time
	// Shown is the file that had the name, if several claimed it.
	Shown ObjectID
	// Alias is the name under which a file was shown, if something else had its own.
	Alias string
}
