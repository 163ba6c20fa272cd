package origin

// An Identity is whose credentials a mount reads with, on a server that holds the
// mounts of many parties. The zero value is that of an ordinary mount.
//
// It is part of what is handed over, so a field may be added but none may change.
type Identity struct {
	// Scope goes into the keys of all that the mount caches, so mounts with different ones share nothing.
	Scope string

	// KeysFile holds Keys in JSON, and is read again every few seconds.
	KeysFile string
	// Role is assumed with the web identity token in TokenFile, at STSEndpoint or else at AWS.
	Role, TokenFile, STSEndpoint string
	// With neither a KeysFile nor a Role, the credentials are the process's own.
}

// Keys are the content of a KeysFile.
type Keys struct{ AccessKeyID, SecretAccessKey, SessionToken string }
