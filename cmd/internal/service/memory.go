package service

import (
	"fmt"
	"os"
)

// resident returns the memory of this process and of its mounts' supervisors.
// Those run the same binary, so the pages of files count only once among them.
func (c *Cache) resident() int64 {
	total, _ := memoryOf(os.Getpid())
	var mostShared int64
	for _, s := range c.running() {
		all, shared := memoryOf(s.opts.Supervisor)
		total, mostShared = total+all-shared, max(mostShared, shared)
	}
	return total + mostShared
}

// memoryOf returns 0 if there is no such process, or no /proc.
func memoryOf(pid int) (resident, shared int64) {
	var addresses int64
	statm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	_, _ = fmt.Sscan(string(statm), &addresses, &resident, &shared)
	return resident * int64(os.Getpagesize()), shared * int64(os.Getpagesize())
}
