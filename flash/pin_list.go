package flash

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/emberfs/emberfs/internal/disk"
)

// A PinnedPath is what a user has pinned. The store only keeps the list.
type PinnedPath struct{ Source, Path string }

// pinListUse counts the file twice, since it is replaced by a rename.
func pinListUse(size int64) int64 { return 2 * disk.RoundUp(size) }

func (s *Store) maxPinList() int64 { return s.pinRoom() / 32 }

// PinList returns the list, which the caller must not change. ok is false while
// no directory is loaded.
func (s *Store) PinList() (list []PinnedPath, ok bool) {
	if s == nil {
		return nil, false
	}
	defer s.rlock().Unlock()
	return s.pins.list, s.pins.loaded
}

// SetPinList takes over a list, and makes it durable. If only that fails, the
// list is in force all the same, and is saved when the disk allows. Calls must not overlap.
func (s *Store) SetPinList(list []PinnedPath) error {
	size := int64(len(encodePins(list)))
	if size > s.maxPinList() {
		return fmt.Errorf("the names of the pins would take %s, and this --flash-size has %s for them: pin the folders that hold them",
			humanize.IBytes(uint64(size)), humanize.IBytes(uint64(s.maxPinList())))
	}
	s.lock()
	ready := s.pins.loaded
	if more := pinListUse(size) - s.pins.listUse; ready && more > 0 { // it never shrinks, since the old file may still be there
		s.pins.listUse, s.used = s.pins.listUse+more, s.used+more
		if ready = s.awaitRoom(0); !ready {
			s.pins.listUse, s.used = s.pins.listUse-more, s.used-more
		}
	}
	if ready {
		s.pins.list, s.pins.listStale = list, true
	}
	s.unlock()
	if !ready {
		return errors.New("the flash tier cannot save the pins; the mount's log says why")
	}
	return s.Flush()
}

// savePinList replaces the pins file if it is stale. With no pins there is no
// file, and releases that know none can open the directory.
func (s *Store) savePinList() (err error) {
	s.checkpointing.Lock()
	defer s.checkpointing.Unlock()
	s.lock()
	list, stale := s.pins.list, s.pins.listStale
	s.pins.listStale = false
	s.unlock()
	switch {
	case !stale:
		return nil
	case len(list) == 0:
		err = s.deleteFile(pinsName)
	default:
		err = s.replaceFile(pinsName, newPinsName, func(f disk.File) error {
			_, err := f.WriteAt(encodePins(list), 0)
			return cmp.Or(err, f.Sync())
		})
	}
	if err != nil {
		s.lock()
		s.pins.listStale = true
		s.unlock()
		s.trouble(err)
		return err
	}
	return s.syncNames()
}

// loadPinList adds the directory's pins to those that were in force in the one before it.
func (s *Store) loadPinList(names []string) error {
	var list []PinnedPath
	var size int64
	if slices.Contains(names, pinsName) {
		size = s.fileSize(pinsName)
		b, err := s.readFile(pinsName, 0, size)
		if err != nil {
			return err
		}
		var ok bool
		if list, ok = parsePins(b); !ok || pinListUse(size) > s.target/2 {
			s.opts.Log.Error("the list of pins is damaged, or too long for this --flash-size, and is dropped; pin the paths again", "directory", s.opts.Dir)
			if err := s.deleteFile(pinsName); err != nil {
				return err
			}
			list, size = nil, 0
		}
	}
	s.lock()
	defer s.unlock()
	stored := make(map[PinnedPath]bool, len(list))
	for _, pin := range list {
		stored[pin] = true
	}
	s.pins.listStale = false
	for _, pin := range s.pins.list {
		if !stored[pin] {
			list, s.pins.listStale = append(list, pin), true
		}
	}
	if s.pins.listStale {
		size = int64(len(encodePins(list)))
	}
	s.used += pinListUse(size) - s.pins.listUse
	s.pins.list, s.pins.listUse = list, pinListUse(size)
	return nil
}
