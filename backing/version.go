package backing

import "github.com/emberfs/emberfs/backing/internal/dir"

// Settled returns the version that a directory's file will have once it is too
// old to change unnoticed, if it stays as it is. That of an old file is its own.
func Settled(version string) string { return dir.WithoutNonce(version) }
