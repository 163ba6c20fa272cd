package meta

import (
	"slices"
	"strings"
)

// Refreshing a busy tree folder by folder would cost a request for each, however
// small. So the small folders that are due are sorted into batches of about a
// page of keys, and each batch is listed without a delimiter. Whatever that
// leaves out is refreshed alone, as if there had been no batch.

// A batch is a run of small folders whose refreshes are scheduled.
type batch struct {
	folders []string      // each with a slash at its end, in the store's order
	keys    int           // their entries, as last listed
	done    chan struct{} // closed when the listing has ended
}

// awaitBatch returns when the batch of a refresh has ended. If it is in none
// yet, it starts batches for all the refreshes that will soon be due.
func (t *Tree) awaitBatch(r refresh, own *scheduledRefresh) {
	if _, small := t.smallFolderOf(r); !small || t.noSubtrees.Load() {
		return
	}
	t.batching.Lock()
	if own.batch == nil {
		for _, b := range t.formBatches() {
			go t.listBatch(b)
		}
	}
	b := own.batch
	t.batching.Unlock()
	if b != nil {
		<-b.done
	}
}

// smallFolderOf returns the number of entries that a refresh is for, and
// whether that is the whole of a small folder, which has not been listed since.
func (t *Tree) smallFolderOf(r refresh) (entries int, small bool) {
	f := t.folders.peek(r.folder)
	if f == nil || r.single || r.folder == "" { // no subtree has the root in it
		return 0, false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	l := f.ranges()
	if l == nil || len(l.table) > 1 {
		return 0, false
	}
	d := l.table[0]
	return d.count, d.fetched == r.fetched && d.count <= fullPage/foldersPerRequest
}

// formBatches takes in the refreshes of small folders that are in the second
// half of their TTL, and in no batch. The caller holds Tree.batching.
func (t *Tree) formBatches() (batches []*batch) {
	type member struct {
		prefix    string
		entries   int
		scheduled *scheduledRefresh
	}
	var members []member
	for r, scheduled := range t.schedule.all() {
		if scheduled.batch != nil || t.left(r.folder, r.fetched) > t.opts.TTL/2 {
			continue
		}
		if entries, small := t.smallFolderOf(r); small {
			members = append(members, member{r.folder + "/", entries, scheduled})
		}
	}
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.prefix, b.prefix) })
	var b *batch
	for _, m := range members {
		// A page must have room for one key more, which shows that the last folder has ended.
		if b == nil || b.keys+m.entries >= fullPage {
			b = &batch{done: make(chan struct{})}
			batches = append(batches, b)
		}
		b.folders, b.keys, m.scheduled.batch = append(b.folders, m.prefix), b.keys+m.entries, b
	}
	return batches
}

// listBatch begins each request at the first folder that the last did not
// finish. Idle folders may lie between the busy ones and fill the pages, so it
// goes on only while a page refreshes several.
func (t *Tree) listBatch(b *batch) {
	defer close(b.done)
	// A batch of 16 folders or more may have a few poor pages.
	for left, credit := b.folders, len(b.folders)/16; len(left) >= foldersPerRequest && credit >= 0; {
		top := commonFolder(left[0], left[len(left)-1])
		after := strings.TrimSuffix(strings.TrimPrefix(left[0], Join(top, "")), "/")
		c := collector{after: after}
		ended, next, err := t.listBelow(top, "", &c)
		if err != nil {
			return
		}
		for _, whole := range ended {
			// Any folder that is in use is refreshed at no extra cost, and then shares the batch's date.
			f := t.folders.peek(Join(top, whole.path))
			if f != nil && t.isListingDue(f, "") {
				t.enterWhole(f, whole)
				credit++
			}
		}
		if next == "" {
			return
		}
		latest := Join(top, c.latest)
		reached, _ := slices.BinarySearch(left, latest)
		if reached > 0 && strings.HasPrefix(latest, left[reached-1]) { // the page ends within that folder
			reached--
		}
		left, credit = left[max(reached, 1):], credit-foldersPerRequest
	}
}

// commonFolder returns the deepest folder that is above two others, which end in a slash.
func commonFolder(a, b string) string {
	folder, _ := Split(strings.TrimSuffix(a, "/"))
	for !strings.HasPrefix(b, Join(folder, "")) {
		folder, _ = Split(folder)
	}
	return folder
}
