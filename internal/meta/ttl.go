package meta

import "time"

// TTL is the longest that an answer is trusted.
func (t *Tree) TTL() time.Duration { return t.opts.TTL }
