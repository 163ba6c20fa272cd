// Package policy decides what a cache keeps. It holds no data, does no I/O,
// takes no locks and reads no clock, so the same calls always give the same
// answers, in a mount and in the simulator alike. Callers serialise their calls;
// the one exception is described at [RAM].
//
// [RAM] orders single objects, by CLFUS or S3-FIFO. [Queue] orders objects that
// are written in segments and can only be reclaimed a segment at a time, by RIPQ
// (with the reuse rule, SLRU or GDSF on top) or S3-FIFO.
package policy
