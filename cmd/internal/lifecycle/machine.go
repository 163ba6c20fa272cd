package lifecycle

import "fmt"

// A lifeState is where a mount is in its life.
type lifeState string

const (
	mounting    lifeState = "mounting"     // the first server starts; no program depends on it yet
	serving     lifeState = "serving"      // a server answers the kernel
	standingIn  lifeState = "standing in"  // the same, but without a part that was away when it started
	handingOver lifeState = "handing over" // a restart: the server saves, execs and starts, and can still go back
	takingOver  lifeState = "taking over"  // after a crash, a server starts with whatever it can get, since programs wait
	stopping    lifeState = "stopping"     // the mount is being removed, and the cache saved
	ended       lifeState = "ended"
)

// An event is how an action turned out.
type event string

const (
	ready       event = "ready"        // a server has started
	partlyReady event = "partly ready" // it has, but a part is missing; a supervisor hears this as ready
	failed      event = "failed"       // a server has given up, and said why
	died        event = "died"         // a server was killed, has crashed, or is stuck in dying
	exhausted   event = "exhausted"    // too many starts in a row have failed
	restart     event = "restart"      // the next server has passed its trial, a part is back, or the host is ending
	stop        event = "stop"         // by a signal or a command, or by the supervisor's end
	unmounted   event = "unmounted"    // the kernel's connection has ended, and the mount is gone
	aborted     event = "aborted"      // the connection has ended, but the mount is still there
	moved       event = "moved"        // a server leaves the mount to one in another process, for the sake of a shared cache
	finished    event = "finished"     // a server has ended as it should
)

// An action is a step that one process takes. It lasts until the next event.
type action string

const (
	exit  action = "exit"  // with the error that the process has met, if any
	never action = "never" // the process cannot meet this event in this state

	// Of a server.
	start    action = "start"     // acquire the parts, and mount or take the mount over
	serve    action = "serve"     // announce it, and answer until something happens
	handOver action = "hand over" // save the cache, and become the next server
	fallBack action = "fall back" // become the server before the restart again
	unmount  action = "unmount"   // remove the mount, and save the cache
	save     action = "save"      // only save the cache
	move     action = "move"      // pass the mount to its supervisor, or without one become that
	quit     action = "quit"      // remove the mount, unless it has been served and has a supervisor; then exit

	// Of a supervisor.
	spawn    action = "spawn"     // start a server and watch it
	follow   action = "follow"    // have the host, or a new server, take up a mount that has moved; watch it
	watch    action = "watch"     // wait for its next report, or its death
	passStop action = "pass stop" // tell it to stop, and watch it
	abandon  action = "abandon"   // remove a mount that nobody will serve again; then exit
)

// A transition says where an event leads, and what each process does about it.
type transition struct {
	next               lifeState
	server, supervisor action
}

// transitions is the whole life of a mount. A server and its supervisor each
// follow it on their own: the first by what its actions return, the second by
// the server's reports. An exec or a spawn starts a server afresh, in the state
// that stateOf reads from what it was handed.
//
// A server may be of another release than its supervisor, so the supervisor has
// a row for every report in every state.
var transitions = map[lifeState]map[event]transition{
	mounting: {
		ready:    {serving, serve, watch},
		restart:  {mounting, never, watch},
		stop:     {stopping, quit, passStop},
		finished: {ended, never, exit},
		moved:    {mounting, move, follow},
		failed:   {ended, quit, abandon},
		died:     {ended, never, abandon},
	},
	serving:    whileServing,
	standingIn: whileServing,
	handingOver: {
		ready:       {serving, serve, watch},
		partlyReady: {standingIn, serve, never},
		restart:     {handingOver, never, watch},
		stop:        {stopping, unmount, passStop},
		finished:    {ended, never, exit},
		moved:       {handingOver, move, follow},
		failed:      {takingOver, fallBack, spawn},
		died:        {takingOver, never, spawn},
	},
	takingOver: {
		ready:       {serving, serve, watch},
		partlyReady: {standingIn, serve, never},
		restart:     {handingOver, never, watch},
		stop:        {stopping, never, passStop}, // a server gets ready first, so that it can end the mount well
		finished:    {ended, never, exit},
		moved:       {takingOver, move, follow},
		failed:      {takingOver, quit, spawn},
		died:        {takingOver, never, spawn},
		exhausted:   {ended, never, abandon},
	},
	stopping: {
		ready:    {stopping, never, watch}, // these two were sent before the server saw the stop
		restart:  {stopping, never, watch},
		finished: {ended, exit, exit},
		moved:    {ended, never, abandon},
		failed:   {ended, exit, abandon},
		died:     {ended, never, abandon},
	},
}

var whileServing = map[event]transition{
	ready:     {serving, never, watch},
	restart:   {handingOver, handOver, watch},
	stop:      {stopping, unmount, passStop},
	unmounted: {stopping, save, never},
	aborted:   {stopping, unmount, never},
	finished:  {ended, never, exit},
	moved:     {handingOver, never, follow},
	failed:    {stopping, unmount, abandon},
	died:      {takingOver, never, spawn},
}

// A role is a server or a supervisor.
type role interface {
	// do returns false after an action that is the process's last.
	do(action) (e event, more bool)
	// pick returns the role's own part of a transition.
	pick(transition) action
}

// run takes a role through the table, from a state and a first action until it exits.
func run(r role, s lifeState, a action) {
	for a != exit {
		e, more := r.do(a)
		if !more {
			return
		}
		t, ok := transitions[s][e]
		if !ok || r.pick(t) == never {
			panic(fmt.Sprintf("the event %q has no place in the state %q", e, s))
		}
		s, a = t.next, r.pick(t)
	}
}
