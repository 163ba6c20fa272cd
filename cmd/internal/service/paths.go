package service

import (
	"hash/maphash"

	"github.com/emberfs/emberfs/internal/meta"
)

// A pathID is a path's hash. It stands for the path in sets, since a pin may lead through millions of links.
type pathID uint64

var pathSeed = maphash.MakeSeed()

func idOf(path string) pathID { return pathID(maphash.String(pathSeed, path)) }

// A pathMap has a value for each of some paths.
type pathMap[V any] map[pathID]V

type pathSet = pathMap[struct{}]

func (m pathMap[V]) has(path string) bool { return m.hasID(idOf(path)) }

func (m pathMap[V]) hasID(id pathID) bool {
	_, ok := m[id]
	return ok
}

// add gives a path the zero value, and reports whether it is new.
func (m pathMap[V]) add(path string) bool {
	var zero V
	before := len(m)
	m[idOf(path)] = zero
	return len(m) > before
}

// addWithFolders adds a path and the folders above it.
func (m pathMap[V]) addWithFolders(path string) {
	for m.add(path); path != ""; m.add(path) {
		path, _ = meta.Split(path)
	}
}

// covering returns the nearest member at or above a path.
func (m pathMap[V]) covering(path string) (member string, ok bool) {
	for !m.has(path) {
		if path == "" {
			return "", false
		}
		path, _ = meta.Split(path)
	}
	return path, true
}

func (m pathMap[V]) covers(path string) bool {
	_, ok := m.covering(path)
	return ok
}
