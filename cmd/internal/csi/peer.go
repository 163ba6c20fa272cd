package csi

import (
	"crypto/rand"
	"errors"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

// The messages between the plugin and the server. A message about a mount has its
// State. The two may be of different releases, so an unknown message is ignored.
const (
	// From the plugin.
	msgServe   = handover.Join // with the mount's files
	msgRestart = "restart"     // exec yourself, so that a mount's new scope takes effect; see rotate

	// From the server. On a new connection it first sends each mount that it has, and then msgSynced.
	msgHolding = handover.Accepted // with the files; it does not serve the mount yet
	msgServing = handover.Ready    // with the files
	msgEnded   = handover.Ended    // with the error as its text, if there was one
	msgSynced  = "synced"

	// From either.
	msgPing = "ping"
	msgPong = "pong" // with the ping's text, once all the messages before that have been handled
)

// peerTimeout is how long the other process may take to read a message, or to answer a ping.
const peerTimeout = 5 * time.Second

// A peer is the connection to the other process.
type peer struct {
	link  handover.Link
	log   *slog.Logger
	pongs chan string
	gone  chan struct{}
}

func newPeer(conn *net.UnixConn, log *slog.Logger) (*peer, error) {
	link, err := handover.LinkFrom(conn)
	if err != nil {
		return nil, err
	}
	if err := link.SetSendTimeout(peerTimeout); err != nil {
		link.Close()
		return nil, err
	}
	return &peer{link: link, log: log, pongs: make(chan string, 16), gone: make(chan struct{})}, nil
}

// send hangs up if it fails. The server then connects again, and the two compare their mounts anew.
func (p *peer) send(message handover.Report) {
	if err := p.link.Send(message); err != nil {
		p.log.Debug("cannot reach the other process", "error", err)
		p.link.HangUp()
	}
}

// receive calls handle for each message in turn, until the connection ends. The files of a State are handle's to close.
func (p *peer) receive(handle func(handover.Report)) {
	// Handlers take a lock under which messages are sent too. Reading ahead of them
	// keeps the two processes from waiting for each other with full sockets.
	messages := make(chan handover.Report, 4096)
	go func() {
		defer close(messages)
		for {
			message, err := p.link.Receive()
			if err != nil {
				if !errors.Is(err, io.EOF) {
					p.log.Error("cannot understand the other process", "error", err)
				}
				return
			}
			messages <- message
		}
	}()
	for message := range messages {
		switch message.Event {
		case msgPing:
			p.send(handover.Report{Event: msgPong, Text: message.Text})
		case msgPong:
			select {
			case p.pongs <- message.Text:
			default: // nobody waits for it any more
			}
		default:
			handle(message)
		}
	}
	p.link.HangUp()
	close(p.gone)
}

// hasCaughtUp reports whether the other process is alive, and has handled all that was sent to it. It is false of nil.
func (p *peer) hasCaughtUp() bool {
	if p == nil {
		return false
	}
	nonce := rand.Text()
	p.send(handover.Report{Event: msgPing, Text: nonce})
	for timeout := time.After(peerTimeout); ; {
		select {
		case text := <-p.pongs:
			if text == nonce {
				return true
			}
		case <-p.gone:
			return false
		case <-timeout:
			return false
		}
	}
}
