package disktest

import (
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/emberfs/emberfs/internal/disk"
)

// sector is what a disk writes whole or not at all.
const sector = 512

// Record makes the disk follow what is durable in a directory, for PowerCut. What
// is there now counts as durable. It ends the record of any other directory.
func (d *Disk) Record(dir string) error {
	j := &journal{dir: filepath.Clean(dir), names: map[string]*inode{}}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		data, err := os.ReadFile(filepath.Join(dir, e.Name()))
		if err != nil {
			return err
		}
		j.names[e.Name()] = &inode{durable: data}
	}
	j.durable = maps.Clone(j.names)
	d.mu.Lock()
	defer d.mu.Unlock()
	j.random = rand.New(rand.NewPCG(d.random.Uint64(), 0))
	d.journal = j
	return nil
}

// PowerCut writes to an empty directory what a power cut at this moment might
// leave of the recorded one, which goes on as it was. What has been synced is
// there. Any other write is lost, torn or whole, in any order, and any other
// creation, deletion, rename or truncation has happened or not.
func (d *Disk) PowerCut(into string) error {
	for name, data := range d.recording().cut() {
		if err := os.WriteFile(filepath.Join(into, name), data, 0o600); err != nil {
			return err
		}
	}
	return nil
}

func (d *Disk) recording() *journal {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.journal
}

// A journal is one directory as the program sees it and as the disk holds it.
type journal struct {
	dir string

	mu             sync.Mutex // guards the rest and the inodes, and is held through each real change
	random         *rand.Rand
	names, durable map[string]*inode
	pending        []link
}

// A link gives an inode another name. A creation has no from, and a deletion no to.
type link struct {
	from, to string
	inode    *inode
}

func (l link) apply(names map[string]*inode) {
	if names[l.from] == l.inode {
		delete(names, l.from)
	}
	if l.to != "" {
		names[l.to] = l.inode
	}
}

func (j *journal) link(l link) {
	if l.inode != nil {
		l.apply(j.names)
		j.pending = append(j.pending, l)
	}
}

type inode struct {
	durable []byte
	pending []change
}

// A change is a write, or without data a truncation.
type change struct {
	offset int
	data   []byte
}

func (c change) apply(file []byte) []byte {
	file = append(file, make([]byte, max(0, c.offset+len(c.data)-len(file)))...)
	if c.data == nil {
		return file[:c.offset]
	}
	copy(file[c.offset:], c.data)
	return file
}

func (j *journal) cut() map[string][]byte {
	j.mu.Lock()
	defer j.mu.Unlock()
	names, files := maps.Clone(j.durable), map[string][]byte{}
	for _, l := range j.pending {
		if j.random.IntN(2) == 0 {
			l.apply(names)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		file, pending := slices.Clone(names[name].durable), names[name].pending
		for _, i := range j.random.Perm(len(pending)) {
			switch j.random.IntN(3) {
			case 0:
				file = pending[i].apply(file)
			case 1:
				file = j.tear(pending[i], file)
			}
		}
		files[name] = file
	}
	return files
}

func (j *journal) tear(c change, file []byte) []byte {
	for len(c.data) > 0 {
		n := min(len(c.data), sector-c.offset%sector)
		if j.random.IntN(2) == 0 {
			file = change{c.offset, c.data[:n]}.apply(file)
		}
		c = change{c.offset + n, c.data[n:]}
	}
	return file
}

func (j *journal) open(dir *os.File, name string, flag int, direct bool) (disk.File, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	f, err := disk.Open(dir, name, flag, direct)
	switch {
	case err != nil || filepath.Clean(dir.Name()) != j.dir:
		return f, err
	case name == ".":
		return recordedDir{f, j}, nil
	}
	if j.names[name] == nil {
		j.link(link{to: name, inode: &inode{}})
	}
	node := j.names[name]
	if flag&os.O_TRUNC != 0 {
		node.pending = append(node.pending, change{})
	}
	return recordedFile{f, j, node}, nil
}

// Neither of these syncs the real disk, since the journal says what is durable.
type (
	recordedDir struct {
		disk.File
		*journal
	}
	recordedFile struct {
		disk.File
		journal *journal
		inode   *inode
	}
)

func (d recordedDir) Remove(name string) error {
	return d.relink(name, "", func() error { return d.File.Remove(name) })
}

func (d recordedDir) Rename(from, to string) error {
	return d.relink(from, to, func() error { return d.File.Rename(from, to) })
}

func (d recordedDir) relink(from, to string, do func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := do()
	if err == nil {
		d.link(link{from, to, d.names[from]})
	}
	return err
}

func (d recordedDir) Sync() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.durable, d.pending = maps.Clone(d.names), nil
	return nil
}

func (f recordedFile) WriteAt(b []byte, offset int64) (int, error) {
	f.journal.mu.Lock()
	defer f.journal.mu.Unlock()
	n, err := f.File.WriteAt(b, offset)
	if n > 0 {
		f.inode.pending = append(f.inode.pending, change{int(offset), slices.Clone(b[:n])})
	}
	return n, err
}

func (f recordedFile) Truncate(size int64) error {
	f.journal.mu.Lock()
	defer f.journal.mu.Unlock()
	err := f.File.Truncate(size)
	if err == nil {
		f.inode.pending = append(f.inode.pending, change{offset: int(size)})
	}
	return err
}

func (f recordedFile) Sync() error {
	f.journal.mu.Lock()
	defer f.journal.mu.Unlock()
	for _, c := range f.inode.pending {
		f.inode.durable = c.apply(f.inode.durable)
	}
	f.inode.pending = nil
	return nil
}
