// Package congestion decides when a request may go to the source. Each source has
// one Controller, and every attempt of every call passes through it.
//
// There are three classes of request. One that a reader waits for goes at once.
// Background work (prefetches and refreshes) goes only while the link has room.
// Work that the user requested (warm and pin) is background work with a
// guaranteed share. A request that is queued becomes a reader's when one comes for it.
//
// Two limits say whether there is room:
//
//   - A congestion window bounds the bytes in flight (window.go). It grows while
//     replies are prompt, shrinks as their latency rises above the link's idle
//     latency, as in LEDBAT (RFC 6817), and halves on a throttle or a timeout.
//   - A pacer bounds the requests a second, once the store has throttled (pacer.go).
//     A window cannot do that: even one request at a time may be too many.
//
// Both rest on measurements of the link (meter.go). Together with the queues they
// make a scheduler (scheduler.go), which is pure: it has no lock, clock or I/O.
// The Controller (controller.go) adds those. It calls nothing outside while it holds its lock.
package congestion
