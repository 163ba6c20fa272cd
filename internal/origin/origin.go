// Package origin is what a mount resolves about its bucket once, and keeps for as
// long as it lasts. The AWS configuration may move on meanwhile, or be away when a
// later server starts, and that server must still serve the same store.
package origin

// A Bucket is part of what is handed over, so a field may be added but none may change.
type Bucket struct {
	Endpoint        string // "" for AWS
	Region          string // as configured, which the store may correct; "" if none is
	FIPS, DualStack bool
	OwnKeys         bool // the mount has had keys of its own, and must never move to the machine's role
}

// A Source is one that serves a bucket.
type Source interface {
	Origin() Bucket
	// ConfigError says why the AWS configuration could not be read, for a source
	// that was given its origin and so was opened all the same.
	// It is nil if the configuration was read.
	ConfigError() error
}

// NoCredentials is the failure of a check that had no keys to ask the store with.
type NoCredentials struct{ Err error }

func (e NoCredentials) Error() string { return e.Err.Error() }
func (e NoCredentials) Unwrap() error { return e.Err }
