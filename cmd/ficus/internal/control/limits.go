package control

// ListedRestores is how many of the paths that a restore changes are named.
const ListedRestores = 20
