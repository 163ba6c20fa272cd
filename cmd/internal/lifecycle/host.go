package lifecycle

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"os"
	"sync"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

// A host is the set of mounts that one process serves, and the cache that they
// share. Each mount has a server, which goes through its own life. They meet only
// when the process is to end or restart: then all leave, and the last closes the cache.
type host struct {
	Program
	ctx    context.Context // ends when the process is asked to stop
	isNode bool            // it has no mount of its own, and keeps the cache open without any; see node.go

	// These are set before the first guest can come.
	cache    *service.Cache
	socket   *os.File                    // open until the cache is free, so that a mount that comes meanwhile waits
	settings map[string]handover.Setting // of the process's own mount, which has those of the cache
	failure  string                      // why the restart that led to this process had to go back, if it did

	restartNode func() // asks a Node's owner for a restart

	guests   sync.WaitGroup // whose servers have not made their last report
	saving   sync.WaitGroup // mounts that have been removed, and still use the cache
	closeErr error          // of the cache; set before the last mount is done
	started  chan struct{}  // closed once the process's own mount is served, or a Node is open; no restart can come before
	leaving  chan struct{}  // closed when all the mounts are to leave
	restart  *restartPlan   // set by then; nil if the process is ending

	mu       sync.Mutex // guards the rest
	listener net.Listener
	members  map[*server]*member // all the mounts; nil for one whose paths are not known yet
}

// A member is what the other servers may know of a mount. It is replaced, never changed.
type member struct {
	layout    setup.Layout
	successor *handover.State // nil until the mount is served
}

func newHost(ctx context.Context, p Program) *host {
	return &host{Program: p, ctx: ctx, started: make(chan struct{}), leaving: make(chan struct{}), members: map[*server]*member{}}
}

// newServer returns nil if the mounts are leaving.
func (h *host) newServer(state *handover.State, isGuest bool) *server {
	h.mu.Lock()
	defer h.mu.Unlock()
	if isClosed(h.leaving) {
		return nil
	}
	s := &server{Program: h.Program, host: h, isGuest: isGuest, state: state}
	if isGuest { // a signal to this process does not stop it, but moves it
		s.Stderr = state.File(handover.Stderr)
		s.ctx, s.askToStop = context.WithCancel(context.Background())
		h.guests.Add(1)
	} else {
		s.ctx, s.askToStop = context.WithCancel(h.ctx)
	}
	h.members[s] = nil
	return s
}

// welcomeGuests opens the cache of the process's own mount to others.
func (h *host) welcomeGuests(s *server) {
	h.settings, h.failure = maps.Clone(s.state.Settings), s.state.Failure
	h.noteStarting(s)
	if s.Service.FlashSize == 0 {
		s.state.Take(handover.Hosting).Close()
		return
	}
	if !s.claimSocket() {
		s.Service.Log.Debug("no other mount can share the cache, since another process has its socket")
		return
	}
	h.socket = s.state.File(handover.Hosting)
	listener, err := net.FileListener(h.socket)
	if err != nil {
		s.state.Take(handover.Hosting).Close()
		s.Service.Log.Warn("no other mount can share the cache", "error", err)
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.listener = listener
	go h.accept(listener)
}

func (h *host) accept(listener net.Listener) {
	for {
		link, err := handover.Accept(listener)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			slog.Debug("cannot accept a mount that wants to share the cache", "error", err)
			time.Sleep(100 * time.Millisecond) // it may be out of descriptors, for now
		default:
			go h.serveGuest(link)
		}
	}
}

func (h *host) serveGuest(link handover.Link) {
	join, err := link.Receive()
	if err != nil || join.State == nil { // it only wanted to know that there is a host
		link.Close()
		return
	}
	join.State.Set(handover.Supervisor, link.File)
	if link.HeardStop() { // its supervisor has given up waiting, and another server may have the mount
		join.State.Close()
		return
	}
	s := h.newServer(join.State, true)
	if s == nil { // so it will try the next host
		join.State.Close()
		return
	}
	defer h.guests.Done()
	_ = link.Send(handover.Report{Event: handover.Accepted}) // if it is gone, the mount stops
	_ = s.live()                                             // which has told the supervisor, and the log
}

func (h *host) noteStarting(s *server) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.members[s] = &member{layout: s.layout}
}

func (h *host) noteServing(s *server) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.members[s] = &member{s.layout, s.successor()}
	if !s.isGuest {
		close(h.started)
	}
}

// awaitStart is for a restart, which the process's own mount must be there to carry out.
func (h *host) awaitStart(ctx context.Context) error {
	const patience = 5 * time.Second // a takeover needs a fraction of it, but a new mount may wait for its source
	select {
	case <-h.started:
		return nil
	case <-time.After(patience):
		return errors.New("the first mount on its cache is still starting; try again when that is ready")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// others returns the mounts beside s whose paths are known, and how many there are in all.
func (h *host) others(s *server) (known []*member, count int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for other, m := range h.members {
		if other != s && m != nil {
			known = append(known, m)
		}
	}
	return known, max(len(h.members)-1, 0)
}

// evacuate has all the mounts leave, for a restart or with nil for the process's end. It is false if they are leaving already.
func (h *host) evacuate(restart *restartPlan) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.evacuateLocked(restart)
}

func (h *host) evacuateLocked(restart *restartPlan) bool {
	if isClosed(h.leaving) {
		return false
	}
	h.restart = restart
	close(h.leaving)
	if h.listener != nil {
		h.listener.Close() // a copy: those who come now wait on the socket until the cache is free
	}
	return true
}

// remove takes out a mount that no longer uses the cache, and returns once the cache
// is saved. If it is the process's own, the guests go too, unless the process can stay.
// Only the first call for a server counts.
func (h *host) remove(s *server) error {
	h.mu.Lock()
	if _, there := h.members[s]; !there {
		h.mu.Unlock()
		return nil
	}
	delete(h.members, s)
	isLast := len(h.members) == 0 && !h.isNode
	if isLast || !s.isGuest && !s.mayStay() {
		h.evacuateLocked(nil)
	}
	goesOn := !isClosed(h.leaving)
	if goesOn && s.running != nil {
		h.saving.Add(1)
	}
	h.mu.Unlock()

	var err error
	switch {
	case goesOn && s.running != nil:
		defer h.saving.Done()
		s.stays = !s.isGuest
		return h.cache.Save()
	case isLast && h.cache != nil:
		h.saving.Wait()
		h.closeErr = h.cache.Release()
		err = h.closeErr
	}
	if !s.isGuest {
		h.guests.Wait()
		err = h.closeErr
	}
	return err
}

// mayStay reports whether the process may go on once its own mount has ended. Only a
// daemon may: whoever runs a mount in the foreground waits for the process's end.
func (s *server) mayStay() bool {
	return s.running != nil && s.Daemon && s.host.ctx.Err() == nil && (s.state.SupervisorPID == 0 || s.state.SupervisorSupportsMoves)
}

// serveGuests returns when they have ended or moved. The process's own mount has ended.
func (h *host) serveGuests() error {
	select {
	case <-h.leaving:
	case <-h.ctx.Done():
		h.evacuate(nil)
	}
	h.guests.Wait()
	return h.closeErr
}
