package s3test

import (
	"fmt"
	"net/http"
	"sync/atomic"
)

// A Fault answers a request in the server's place. It may call next, which is
// the server's own handler.
type Fault func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc)

// Status answers with an S3 error, such as 503 SlowDown.
func Status(status int, code string) Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		w.Header().Set("Content-Type", "application/xml")
		w.WriteHeader(status)
		_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>injected fault</Message></Error>", code)
	}
}

// Reset drops the connection without a reply.
func Reset() Fault {
	return func(http.ResponseWriter, *http.Request, http.HandlerFunc) { panic(http.ErrAbortHandler) }
}

// Hang never replies.
func Hang() Fault {
	return func(_ http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
		<-r.Context().Done()
		panic(http.ErrAbortHandler)
	}
}

// CutBody drops the connection after n bytes of a longer body.
func CutBody(n int) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		next(&shortBody{ResponseWriter: w, room: n}, r)
	}
}

// StallBody sends n bytes of a longer body, and then nothing until the client leaves.
func StallBody(n int) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		next(&shortBody{ResponseWriter: w, room: n, hold: r.Context().Done()}, r)
	}
}

// When applies f to the requests that match, such as IsGet.
func When(match func(*http.Request) bool, f Fault) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
		if match(r) {
			f(w, r, next)
		} else {
			next(w, r)
		}
	}
}

// First applies f to the first n requests that it sees.
func First(n int64, f Fault) Fault {
	var seen atomic.Int64
	return When(func(*http.Request) bool { return seen.Add(1) <= n }, f)
}

// Every applies f to every nth request that it sees.
func Every(n int64, f Fault) Fault {
	var seen atomic.Int64
	return When(func(*http.Request) bool { return seen.Add(1)%n == 0 }, f)
}

type shortBody struct {
	http.ResponseWriter
	room int
	hold <-chan struct{} // if set, the connection stays open until it is closed
}

func (b *shortBody) Write(p []byte) (int, error) {
	if len(p) <= b.room {
		b.room -= len(p)
		return b.ResponseWriter.Write(p)
	}
	// The connection is about to be broken, so errors do not matter.
	_, _ = b.ResponseWriter.Write(p[:b.room])
	_ = http.NewResponseController(b.ResponseWriter).Flush()
	if b.hold != nil {
		<-b.hold
	}
	panic(http.ErrAbortHandler)
}
