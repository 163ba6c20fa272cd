package service

import "github.com/emberfs/emberfs/internal/digest"

// blockName returns what stands for the source in the keys of its blocks.
//
// That is the shared name whenever there is one, so that joining or leaving a
// fleet keeps the flash tier. But a cache that has been used without the name
// stays with the source's ID until it does join. An entry on flash, whose one
// byte is its format, tells the two kinds of cache apart.
func (s *Service) blockName(usedBefore bool) string {
	id, name := s.opts.sourceID(), s.opts.SharedName
	if name == "" {
		return id
	}
	if s.flash != nil {
		mark := digest.Of("keyed by name", id, name)
		s.flash.Pin(mark)
		_, marked := s.flash.Size(mark)
		if !marked && usedBefore && s.shared == nil {
			return id
		}
		if !marked {
			s.flash.Put(mark, []byte{1})
		}
	}
	return "name:" + name
}
