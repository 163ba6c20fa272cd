// Package prefetch fetches what programs are about to read. A remote store
// answers in tens of milliseconds and serves hundreds of requests at once, so a
// job costs the round trips that it waits for one after another.
//
// There are four predictors, and each works at several levels of the tree:
//
//	next     the same step again
//	           stream.go     reads that follow each other in a file
//	           sequence.go   files in the order of their names or inode numbers
//	           numbers.go    files whose paths count up or down
//	           folders.go    the folders of a walk
//	same     what was read of the last one
//	           stride.go     the same stretches of the next row group
//	           footprint.go  the same ranges of the next file
//	rest     the rest of a file, folder or tree, once the misses in it have cost as much
//	           rest.go
//	history  what followed last time
//	           history.go    on this cache
//	           replay.go     in a recording that the user supplies
//
// Across files, next and history say which file comes, and a follower
// (follower.go) runs ahead of the program through those. Same says what to fetch of each.
//
// Feedback steers them (account.go). A prefetch that comes late widens the window
// of its stream or follower, and waste narrows all windows of its predictor.
// Whatever they predict, they can spend only a credit that reading earns.
//
// The predictors make up an engine (engine.go), which is pure: it has no lock,
// clock or I/O, and reaches the mount only through the interfaces world and
// blocks.File. A Prefetcher (prefetcher.go) runs the engine on one goroutine and
// feeds it events, so no read waits for a prediction.
//
// The predictors see what the kernel asks for, which is not quite what a program
// reads. Requests of one reader may come out of order and run past its end, and
// what the page cache has is not seen at all.
package prefetch
