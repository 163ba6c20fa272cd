package s3

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/emberfs/emberfs/backing/internal/contract"
)

var errLostPlace = errors.New("its pages repeat, or it can go on neither by token nor by name")

// List follows the store's tokens, which works in any order. Where they fail it
// goes on from the last name, if the store has kept to an order so far.
func (s *Source) List(ctx context.Context, folder, cursor string) (contract.Page, error) {
	prefix, err := s.prefixOf(folder)
	if err != nil {
		return contract.Page{}, err
	}
	at, ok := parseCursor(cursor)
	if !ok {
		return contract.Page{}, contract.BadCursor(folder)
	}
	return s.nextPage(ctx, prefix, at, contract.PageEntries, maxEmptyPages)
}

func (s *Source) prefixOf(folder string) (string, error) {
	if folder == "" {
		return s.prefix, nil
	}
	return s.prefix + folder + "/", contract.CheckPath(folder)
}

// nextPage asks for limit keys at a time until a reply has new ones, or fails after maxReplies.
func (s *Source) nextPage(ctx context.Context, prefix string, at cursor, limit, maxReplies int) (contract.Page, error) {
	tried := map[string]bool{"": true}
	for range maxReplies {
		if at.token == "" {
			tried[at.after] = true
		}
		found, err := s.list(ctx, query{prefix: prefix, limit: limit, token: at.token, after: at.after})
		var page contract.Page
		if err == nil {
			page, at, err = s.turnPage(prefix, at, found)
		}
		badToken := at.token != "" && isUnsupported(err)
		switch {
		case errors.Is(err, errLostPlace), badToken:
		case err != nil || len(page.Entries) > 0 || page.Next == "":
			return page, err
		case at.token != "" || at.doneName != "" || !tried[at.after]:
			continue
		}
		// The name is the right place in either order. The key is for pages so
		// short that they end before they are past the folders listed already.
		places := []string{at.lastName, at.lastKey}
		if !at.knowsStart() {
			places = places[1:] // format 1 does not say what lay between the two
		}
		i := slices.IndexFunc(places, func(place string) bool { return !tried[place] })
		if i < 0 || at.unordered {
			return contract.Page{}, fmt.Errorf("the store cannot list %q: %w (%w)", prefix, errLostPlace, syscall.EIO)
		}
		at.token, at.after, at.doneName, at.doneKey = "", places[i], "", ""
	}
	return contract.Page{}, endless(prefix)
}

// turnPage makes a page of the reply to the request at a cursor, and returns the next cursor.
func (s *Source) turnPage(prefix string, at cursor, found listing) (contract.Page, cursor, error) {
	next, fingerprint := at, found.fingerprint()
	if at.lastKey == "" && len(found.objects) > 0 {
		next.marks[0] = fingerprint
	}
	next.unordered = at.unordered || !found.ascends()
	objects := slices.DeleteFunc(children(prefix, found.objects), func(o object) bool {
		return o.name() <= at.doneName && at.doneName != "" || o.key <= at.doneKey ||
			slices.Contains(at.folders, o.name()) || !o.common && o.key == at.lastName
	})
	if at.doneName == "" && at.doneKey == "" {
		behind := slices.ContainsFunc(objects, func(o object) bool { return o.name() < at.lastName && o.key < at.lastKey })
		repeats := slices.Contains(at.marks[:], fingerprint) && len(objects) > 0
		if repeats || behind && (at.token == "" || !at.knowsStart()) {
			return contract.Page{}, at, errLostPlace
		}
		next.unordered = next.unordered || behind
	}

	n := pageLength(objects, contract.PageEntries)
	for _, o := range objects[:n] {
		next.lastKey, next.lastName = max(next.lastKey, o.key), max(next.lastName, o.name())
	}
	more := found.truncated || n < len(objects)
	next.doneName, next.doneKey = "", ""
	if n < len(objects) {
		next.doneName = objects[n-1].name()
	} else {
		next.mark(fingerprint)
		if next.token, next.after = found.token, ""; found.token == "" || found.token == at.token {
			next.token, next.after = "", next.lastName
		}
		if more && next.token == "" && next.unordered {
			at.unordered = true
			return contract.Page{}, at, errLostPlace
		}
	}
	page := contract.Page{Entries: s.entries(prefix, objects[:n], &next, more)}
	if more {
		page.Next = next.String()
	}
	return page, next, nil
}

// entries describes a page's objects and the files held so far. It brings the
// cursor's folders and held files up to date.
func (s *Source) entries(prefix string, objects []object, next *cursor, more bool) []contract.Entry {
	held := next.held
	next.held = nil
	next.folders = slices.DeleteFunc(slices.Clone(next.folders), func(name string) bool { return !mayYetBeFolder(name, next.lastName) })
	folders := map[string]bool{}
	for _, o := range objects {
		if o.common {
			folders[o.name()] = true
		}
	}
	entries := make([]contract.Entry, 0, len(held)+len(objects))
	for _, o := range slices.Concat(held, objects) {
		name := o.name()
		open := more && name != "" && mayYetBeFolder(name, next.lastName)
		if o.common && open {
			next.folders = append(next.folders, name)
		}
		switch {
		case !s.usable(prefix, name):
		case o.common:
			entries = append(entries, s.folder(name))
		case folders[name]:
		case open:
			next.held = append(next.held, o)
		default:
			entries = append(entries, s.file(name, o))
		}
	}
	return entries
}

// mayYetBeFolder reports whether name+"/" sorts after last, given that name does not.
func mayYetBeFolder(name, last string) bool {
	rest, ok := strings.CutPrefix(last, name)
	return ok && rest < "/"
}

// usable reports whether a part of a key can be a name, and warns of the first that cannot.
func (s *Source) usable(prefix, name string) bool {
	if contract.ValidName(name) {
		return true
	}
	s.warnOfKeys.Do(func() {
		s.guard.Log.Warn(`keys with an empty, "." or ".." part or a NUL byte are left out`, "example", prefix+name)
	})
	return false
}

// children returns a folder's files and subfolders in the order of their names,
// with keys relative to the folder. It reuses the slice.
func children(prefix string, objects []object) []object {
	kept := objects[:0]
	for _, o := range objects {
		o.key = o.key[len(prefix):]
		if slash := strings.IndexByte(o.key, '/'); slash >= 0 {
			o.key, o.common = o.key[:slash+1], true
		} else if o.common || o.key == "" {
			continue // no folder, since it does not end in the delimiter; or the folder's own marker
		}
		kept = append(kept, o)
	}
	slices.SortFunc(kept, func(a, b object) int {
		if order := strings.Compare(a.name(), b.name()); order != 0 {
			return order
		}
		return len(a.key) - len(b.key)
	})
	return slices.CompactFunc(kept, func(a, b object) bool { return a.key == b.key })
}

// pageLength returns how many children fit a page. It never parts two of one name.
func pageLength(objects []object, limit int) int {
	n := 0
	for used := 0; n < len(objects); n++ {
		if (n >= limit || used >= contract.PageBytes) && objects[n].name() != objects[n-1].name() {
			break
		}
		used += (&contract.Entry{Name: objects[n].key, Version: objects[n].etag}).Weight()
	}
	return n
}
