package mesh

// Deprecated: use StrictNetwork.
type Circle = StrictNetwork
