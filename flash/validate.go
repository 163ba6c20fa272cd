package flash

// Validate returns the error that Open would for the sizes. It does not touch the directory.
func (o Options) Validate() error { return o.complete() }
