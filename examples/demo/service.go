package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

// service is two instances behind a load balancer.
type service struct {
	binary, databaseURL string
	delay               time.Duration

	// mu is held for reading during each request, so an instance is drained before it is stopped.
	mu        sync.RWMutex
	instances [2]*instance
}

type instance struct {
	url string
	cmd *exec.Cmd
}

// deploy replaces the instances one at a time.
func (s *service) deploy(dir string) error {
	for i := range s.instances {
		var logs bytes.Buffer
		cmd := exec.Command(s.binary, "-addr", "127.0.0.1:0", "-dir", dir, "-delay", s.delay.String())
		cmd.Env = append(os.Environ(), "DATABASE_URL="+s.databaseURL)
		cmd.Stderr = &logs
		out, err := cmd.StdoutPipe()
		if err == nil {
			err = cmd.Start()
		}
		if err != nil {
			return err
		}
		line, err := bufio.NewReader(out).ReadString('\n')
		if err != nil {
			return fmt.Errorf("an instance did not start: %w: %s", cmd.Wait(), &logs)
		}
		next := &instance{url: strings.TrimSpace(line), cmd: cmd}
		s.mu.Lock()
		old := s.instances[i]
		s.instances[i] = next
		s.mu.Unlock()
		old.stop()
	}
	return nil
}

func (i *instance) stop() {
	if i != nil {
		http.DefaultClient.CloseIdleConnections()
		_ = i.cmd.Process.Signal(syscall.SIGTERM)
		_ = i.cmd.Wait()
	}
}

func (s *service) stop() {
	for _, i := range s.instances {
		i.stop()
	}
}

func (s *service) call(ctx context.Context, method, path, tenant, body string) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	target := s.instances[rand.N(len(s.instances))]
	request, err := http.NewRequestWithContext(ctx, method, target.url+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	if tenant != "" {
		request.Header.Set("X-Tenant-ID", tenant)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, _ := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s %s: %s %s", method, path, response.Status, answer)
	}
	return nil
}

func (s *service) createTenants(ctx context.Context) error {
	var g errgroup.Group
	g.SetLimit(4)
	for i := range tenants {
		g.Go(func() error { return s.call(ctx, http.MethodPut, "/tenants/"+tenantID(i), "", "") })
	}
	return g.Wait()
}

// traffic counts the orders that were acknowledged, by tenant.
type traffic struct {
	placed [tenants]atomic.Int64
	failed atomic.Int64
	stop   func()
}

func (s *service) startTraffic(ctx context.Context) *traffic {
	t := &traffic{}
	running, cancel := context.WithCancel(ctx)
	var clients sync.WaitGroup
	t.stop = func() {
		cancel()
		clients.Wait()
	}
	for range 4 {
		clients.Go(func() {
			for ; running.Err() == nil; time.Sleep(20 * time.Millisecond) {
				i := rand.N(busy)
				order := fmt.Sprintf(`{"customer":%q,"sku":"tea","quantity":1}`, tenantID(i))
				err := s.call(ctx, http.MethodPost, "/orders", tenantID(i), order)
				if err == nil {
					t.placed[i].Add(1)
				} else if ctx.Err() == nil {
					t.fail(err)
				}
			}
		})
	}
	return t
}

// fail counts a failed request, and logs the first.
func (t *traffic) fail(err error) {
	failures := t.failed.Add(1)
	if failures == 1 {
		log.Print(err)
	}
}

func (t *traffic) total() (n int64) {
	for i := range t.placed {
		n += t.placed[i].Load()
	}
	return n
}
