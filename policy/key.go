package policy

// A Key names a cached object. The blocks of one file share Hi and count up in Lo.
type Key struct{ Hi, Lo uint64 }
