// Package control is the channel between a running mount and the commands that
// watch, warm and stop it.
//
// A mount listens on the abstract Unix socket "emberfs/MAJOR:MINOR/RANDOM". A
// client takes the device number from the mount table and the whole name from
// /proc/net/unix, so it needs no access to the mount, and no file is left
// behind by a crash. Anyone can bind or dial such a name, so each side checks
// the other's user first, and the random part keeps the name from being taken.
// A mount that a helper made adds "/fd-N", by which a client that cannot see
// the mount finds it. The socket passes from each server to the next.
//
// Other users, and commands in another network namespace, go through the mount (reader.go).
//
// A connection carries one request and its replies, in gob, which keeps file
// names that are not UTF-8. Hanging up cancels the request.
package control

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/internal/stats"
)

// Usage says how much of a path is cached, in file bytes before compression.
type Usage struct {
	Files, Bytes, RAMBytes, FlashBytes, PinnedBytes int64
	WholeFiles                                      int64 // of which the tiers have every byte between them; an older server counts none
}

// Add returns the sum.
func (u Usage) Add(v Usage) Usage {
	return Usage{u.Files + v.Files, u.Bytes + v.Bytes, u.RAMBytes + v.RAMBytes, u.FlashBytes + v.FlashBytes, u.PinnedBytes + v.PinnedBytes, u.WholeFiles + v.WholeFiles}
}

// Progress holds the running totals of one warm request.
type Progress struct {
	Files, Bytes, FetchedBytes int64
	Path, Failure              string // set when a file has failed
	Warning                    string // set with Path for what is no failure, such as a link that is left out
}

// A Result is the outcome for one path of a request.
type Result struct {
	Usage
	Released int // pins, by an unpin
	Failure  string
}

// A Change is what a restart is asked for.
type Change struct {
	Binary   string // "" for the one installed
	Settings map[string]handover.Setting
}

type operation string

const (
	opStats   operation = "stats"
	opCached  operation = "cached"
	opEvict   operation = "evict"
	opRefresh operation = "refresh"
	// opRefreshForWarm leaves a mount alone whose names are trusted for ever.
	opRefreshForWarm operation = "refresh for warm"
	opWarm           operation = "warm" // answered by replies with Progress, and then the last
	// opWatch is answered at once, and again when the cache has been saved. In
	// between the client may send opStop.
	opWatch operation = "watch"
	opStop  operation = "stop"
	// opRestart is answered by the next server, unless it is refused.
	opRestart operation = "restart"
)

type request struct {
	Operation operation
	Paths     []string // relative to the mount's root
	Change    Change
}

type reply struct {
	Failure  string
	Progress *Progress
	Pins     []string
	Stats    stats.Snapshot
	Results  []Result // one for each path
	Version  string   // of the server after a restart
}

const socketRoot = "@emberfs/"

func socketPrefix(device string) string { return socketRoot + device + "/" }

func mayControl(user, owner int) bool { return user == owner || user == 0 }

// peerOf returns the process at the other end.
func peerOf(conn *net.UnixConn) (*unix.Ucred, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var peer *unix.Ucred
	var peerErr error
	err = raw.Control(func(fd uintptr) { peer, peerErr = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(err, peerErr)
}

func failure(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
