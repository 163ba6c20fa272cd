package meta

import (
	"strings"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/policy"
)

// A list of paths on flash is a record of | 1 | path ... |, encoded as an Entry's fields are.
const pathsFormat = 1

func encodePaths(paths []string) []byte {
	record := []byte{pathsFormat}
	for _, path := range paths {
		record = appendString(record, path)
	}
	return record
}

// decodePaths returns none for another format.
func decodePaths(record string) (paths []string) {
	d := decoder{rest: record}
	for known := d.number() == pathsFormat; known && d.rest != ""; {
		paths = append(paths, strings.Clone(d.string()))
	}
	return paths
}

func (t *Tree) sequelKey(path string) policy.Key { return digest.Of("sequel", t.traits.ID, path) }

// SetSequel keeps on flash which files a program read after one.
func (t *Tree) SetSequel(path string, rest []string) {
	t.writeRecord(t.sequelKey(path), encodePaths(rest))
}

// Sequel returns what SetSequel was last told, unless flash has dropped that.
func (t *Tree) Sequel(path string) []string { return decodePaths(t.readRecord(t.sequelKey(path))) }
