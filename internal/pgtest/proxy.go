package pgtest

import (
	"bytes"
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"time"
)

// Proxy is a TCP proxy on loopback that can misbehave as networks do.
type Proxy struct {
	// URL is the database's, through the proxy.
	URL string

	delay    time.Duration
	listener net.Listener
	running  sync.WaitGroup

	mu     sync.Mutex
	target string
	links  map[*link]struct{}
	down   bool
	// watch, if set, sees what clients send.
	watch func(*link, []byte)
}

type link struct {
	client, server net.Conn
	// hello is the client's first packet, which holds its application_name.
	hello []byte
	// silent drops everything, a hang-up too.
	silent atomic.Bool
	// atReply, if set, is called when the server next answers, before the answer is passed on.
	atReply atomic.Pointer[func()]
}

// NewProxy starts a proxy that adds delay to each round trip.
func NewProxy(databaseURL string, delay time.Duration) (*Proxy, error) {
	u, err := url.Parse(databaseURL)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &Proxy{
		URL:      via(databaseURL, listener.Addr().String()),
		target:   u.Host,
		delay:    delay,
		listener: listener,
		links:    map[*link]struct{}{},
	}
	p.running.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			p.connect(client)
		}
	})
	return p, nil
}

// Proxy starts a proxy to the database that ends with the test.
func (d *DB) Proxy() *Proxy {
	d.t.Helper()
	p, err := NewProxy(d.URL, 0)
	if err != nil {
		d.t.Fatal(err)
	}
	d.t.Cleanup(p.Close)
	return p
}

func (p *Proxy) connect(client net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.down {
		_ = client.Close()
		return
	}
	server, err := net.Dial("tcp", p.target)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{client: client, server: server}
	p.links[l] = struct{}{}
	p.running.Go(func() { p.pump(l, client, server) })
	p.running.Go(func() { p.pump(l, server, client) })
}

func (p *Proxy) pump(l *link, from, to net.Conn) {
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		if from == l.client && n > 0 {
			p.mu.Lock()
			if l.hello == nil {
				l.hello = bytes.Clone(buffer[:n])
			}
			if p.watch != nil {
				p.watch(l, buffer[:n])
			}
			p.mu.Unlock()
			time.Sleep(p.delay)
		}
		if from == l.server {
			if f := l.atReply.Swap(nil); f != nil {
				(*f)()
			}
		}
		if l.silent.Load() {
			if err != nil {
				return
			}
			continue
		}
		if err == nil {
			_, err = to.Write(buffer[:n])
		}
		if err != nil {
			l.close()
			p.mu.Lock()
			delete(p.links, l)
			p.mu.Unlock()
			return
		}
	}
}

func (l *link) close() {
	_ = l.client.Close()
	_ = l.server.Close()
}

// Silence makes the open connections whose start-up packet has the given text
// go quiet for good. Neither end is told. New connections work.
func (p *Proxy) Silence(hello string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		if bytes.Contains(l.hello, []byte(hello)) {
			l.silent.Store(true)
		}
	}
}

// SetDown cuts every connection and refuses new ones, or accepts them again.
func (p *Proxy) SetDown(down bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = down
	if down {
		for l := range p.links {
			l.close()
			delete(p.links, l)
		}
	}
}

// SetTarget leads new connections to another address.
func (p *Proxy) SetTarget(addr string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = addr
}

// MultiHostURL returns the database's URL with two hosts: this proxy, and then the other.
func (p *Proxy) MultiHostURL(other *Proxy) string {
	return via(p.URL, p.listener.Addr().String()+","+other.listener.Addr().String())
}

// LoseReplyTo delivers the next packet that has the given text, and hangs up on
// its sender when the server answers. The result tells whether that has happened.
func (p *Proxy) LoseReplyTo(text string) *atomic.Bool { return p.atReplyTo(text, (*link).close) }

// SilenceAfter is LoseReplyTo for a connection that then goes quiet instead.
func (p *Proxy) SilenceAfter(text string) *atomic.Bool {
	return p.atReplyTo(text, func(l *link) { l.silent.Store(true) })
}

func (p *Proxy) atReplyTo(text string, act func(*link)) *atomic.Bool {
	var done atomic.Bool
	seen := false
	p.setWatch(func(l *link, packet []byte) {
		if !seen && bytes.Contains(packet, []byte(text)) {
			seen = true
			l.atReply.Store(new(func() {
				done.Store(true)
				act(l)
			}))
		}
	})
	return &done
}

// Count counts, from now on, the clients' packets that match.
func (p *Proxy) Count(match func(packet []byte) bool) *atomic.Int64 {
	var n atomic.Int64
	p.setWatch(func(_ *link, packet []byte) {
		if match(packet) {
			n.Add(1)
		}
	})
	return &n
}

func (p *Proxy) setWatch(watch func(*link, []byte)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watch = watch
}

// Close stops the proxy.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.SetDown(true)
	p.running.Wait()
}
