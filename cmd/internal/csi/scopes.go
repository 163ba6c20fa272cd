package csi

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A scope is a namespace in the node's cache. Volumes read each other's cached entries only
// within one scope, and so only if they have the same credentials.
//
// A role, the node and the public each have a scope with a fixed name. Keys are
// different, since a running mount keeps its scope when they are rotated, and the old
// keys must then lose it. So their scopes have random names, which a scopeTable keeps.

// A scopeTable is a directory that outlives reboots. It has a symbolic link for each
// set of keys and source, whose target is the scope. Losing it only makes the cache cold.
type scopeTable string

// scopeOf returns the scope for a new mount of a volume.
func (t scopeTable) scopeOf(v *volume) (string, error) {
	switch c := v.credentials; {
	case c.role != "":
		return fmt.Sprintf("role %q at %q for %q", c.role, c.stsEndpoint, c.serviceAccount), nil
	case c.fromNode:
		return "node", nil
	case !c.hasKeys():
		return "public", nil
	}
	// With the source, so that volumes which could share no entries anyway are not tied together.
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", v.credentials.keys, strings.TrimRight(v.source(), "/")))
	link := filepath.Join(string(t), fmt.Sprintf("%x", sum))
	scope, err := os.Readlink(link)
	if errors.Is(err, fs.ErrNotExist) {
		scope = "keys " + rand.Text()
		err = errors.Join(os.Symlink(scope, link), t.sync())
	}
	return scope, err
}

// retire keeps all later mounts out of a scope.
func (t scopeTable) retire(scope string) error {
	entries, err := os.ReadDir(string(t))
	for _, entry := range entries {
		link := filepath.Join(string(t), entry.Name())
		if target, _ := os.Readlink(link); target == scope {
			err = errors.Join(err, os.Remove(link), t.sync())
		}
	}
	return err
}

func (t scopeTable) sync() error {
	dir, err := os.Open(string(t))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
