package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"
	"golang.org/x/time/rate"

	"github.com/tenantmig/tenantmig"
)

// meter shows progress on standard error: one line that is redrawn on a
// terminal, and a plain line now and then in a pipe.
type meter struct {
	w            io.Writer
	terminal     bool
	width        int
	start, shown time.Time
	retries      rate.Sometimes
}

func (c *call) meter() *meter {
	m := &meter{w: c.cmd.ErrOrStderr(), start: time.Now(), retries: rate.Sometimes{Interval: 5 * time.Second}}
	if c.json {
		m.w = io.Discard
	}
	file, isFile := m.w.(*os.File)
	onTerminal := isFile && term.IsTerminal(int(file.Fd()))
	if onTerminal && !c.verbose {
		m.terminal = true
		m.width, _, _ = term.GetSize(int(file.Fd()))
	}
	return m
}

// show prints line, unless one was printed a moment ago.
func (m *meter) show(line string) {
	every := 2 * time.Second
	if m.terminal {
		every = 100 * time.Millisecond
	}
	if time.Since(m.shown) >= every {
		m.showNow(line)
	}
}

func (m *meter) showNow(line string) {
	m.shown = time.Now()
	line = printable(line)
	if !m.terminal {
		fmt.Fprintln(m.w, line)
		return
	}
	if runes := []rune(line); m.width > 1 && len(runes) >= m.width {
		line = string(runes[:m.width-1])
	}
	fmt.Fprint(m.w, "\r\x1b[K"+line)
}

func (m *meter) done() {
	if m.terminal {
		fmt.Fprint(m.w, "\r\x1b[K")
	}
}

// retry says now and then why a tenant is not getting through. It may be called beside the other methods.
func (m *meter) retry(e tenantmig.Event) {
	m.retries.Do(func() {
		m.done()
		fprintf(m.w, "%s will be tried again: %s\n", displayName(e.Tenant), e.Err)
	})
}

func (m *meter) rollout(p tenantmig.Progress) {
	done := p.Migrated + p.Failed
	total := done + p.Remaining
	if total == 0 {
		return
	}
	line := fmt.Sprintf("%d/%d tenants, %d failed", done, total, p.Failed)
	if done > 0 {
		speed := float64(done) / time.Since(m.start).Seconds()
		left := time.Duration(float64(p.Remaining) / speed * float64(time.Second))
		line += fmt.Sprintf(", %.1f/s, %s left", speed, left.Round(time.Second))
	}
	if m.terminal {
		const barWidth = 24
		filled := barWidth * done / total
		line = "[" + strings.Repeat("#", filled) + strings.Repeat(".", barWidth-filled) + "] " + line
	}
	m.show(line)
}

func describeMove(p tenantmig.MoveProgress) string {
	worksOnTables := p.Step == "copying" || p.Step == "verifying"
	if !worksOnTables || p.Table == "" {
		return p.Step
	}
	return fmt.Sprintf("%s table %s (%d of %d), %.1f MB copied",
		p.Step, p.Table, min(p.TablesDone+1, p.Tables), p.Tables, float64(p.Bytes)/1e6)
}
