package prefetch

import "github.com/emberfs/emberfs/internal/meta"

// visits remembers which files and folders programs have been to in this job.
type visits struct {
	count   int
	files   recent[int] // by path: the number of the latest visit, from 1 on
	names   recent[int] // by the last part of the path: how many files had it
	folders recent[*folder]
}

// A folder is what programs have done in one.
type folder struct {
	listed   bool
	entered  bool // a file in or under it has been used
	children int  // files and subfolders that were used, and not as part of a sequence

	lastInode uint64 // of the latest such file
	ascending int    // how many in a row had a higher one than the last

	misses int // lookups and listings that had to wait
}

func newVisits(size int) visits {
	return visits{files: newRecent[int](2 * size), names: newRecent[int](size / 2), folders: newRecent[*folder](size)}
}

func (v *visits) folder(path string) *folder { return obtain(&v.folders, path) }

// peek is folder without making a record.
func (v *visits) peek(path string) folder {
	if f := v.folders.get(path); f != nil {
		return *f
	}
	return folder{}
}

func (v *visits) isLatest(path string) bool { return v.count > 0 && v.files.get(path) == v.count }

func (v *visits) addFile(path string, inSequence bool) {
	v.count++
	v.files.set(path, v.count)
	parent, name := meta.Split(path)
	if !inSequence {
		v.names.set(name, v.names.get(name)+1)
	}
	for {
		f := v.folder(parent)
		if !inSequence {
			f.children++
		}
		if f.entered || parent == "" {
			f.entered = true
			return
		}
		f.entered = true
		parent, _ = meta.Split(parent)
	}
}
