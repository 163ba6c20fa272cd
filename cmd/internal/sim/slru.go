package sim

import "github.com/emberfs/emberfs/policy"

// slru is exact segmented LRU, and with one level plain LRU. A miss enters the
// lowest level and a hit rises by one. An upper level passes its overflow down,
// and the lowest has the use of whatever room the others leave.
type slru struct {
	capacity, used int64
	nodes          map[policy.Key]*slruNode
	levels         []slruLevel
}

type slruLevel struct {
	ring  slruNode // a sentinel: next is the oldest, prev the newest
	bytes int64
}

type slruNode struct {
	request
	level      int
	prev, next *slruNode
}

func newSLRU(capacity int64, levels int) *slru {
	s := &slru{capacity: capacity, nodes: map[policy.Key]*slruNode{}, levels: make([]slruLevel, levels)}
	for i := range s.levels {
		ring := &s.levels[i].ring
		ring.prev, ring.next = ring, ring
	}
	return s
}

func (s *slru) access(r request) bool {
	if n := s.nodes[r.key]; n != nil {
		s.unlink(n)
		s.push(n, min(n.level+1, len(s.levels)-1))
		for level := n.level; level > 0; level-- {
			for l := &s.levels[level]; l.bytes > s.capacity/int64(len(s.levels)); {
				s.push(s.unlink(l.ring.next), level-1)
			}
		}
		return true
	}
	if r.size > s.capacity {
		return false
	}
	for level := 0; s.used+r.size > s.capacity; {
		if l := &s.levels[level]; l.bytes > 0 {
			delete(s.nodes, s.unlink(l.ring.next).key)
		} else {
			level++
		}
	}
	n := &slruNode{request: r}
	s.nodes[r.key] = n
	s.push(n, 0)
	return false
}

func (s *slru) push(n *slruNode, level int) {
	ring := &s.levels[level].ring
	n.level, n.prev, n.next = level, ring.prev, ring
	n.prev.next, ring.prev = n, n
	s.levels[level].bytes += n.size
	s.used += n.size
}

func (s *slru) unlink(n *slruNode) *slruNode {
	n.prev.next, n.next.prev = n.next, n.prev
	s.levels[n.level].bytes -= n.size
	s.used -= n.size
	return n
}
