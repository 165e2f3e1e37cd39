package pgtest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func isGone(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func TestCloseLeavesNothing(t *testing.T) {
	skipIfShort(t)
	s := must(Start(t.Context(), Options{Private: true}))
	if err := errors.Join(s.Close(), s.Close()); err != nil {
		t.Fatal(err)
	}
	if s.local.ping(t.Context()) == nil || !isGone(s.local.work) {
		t.Fatalf("the server or its folder %s is still there", s.local.work)
	}
}

func TestAServerDiesWithAnOwnerThatIsKilled(t *testing.T) {
	skipIfShort(t)
	const ownerVariable = "TENANTMIG_TEST_SERVER_OWNER"
	if os.Getenv(ownerVariable) != "" {
		s := must(Start(t.Context(), Options{Private: true}))
		fmt.Println(s.URL, s.local.work)
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	owner := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	owner.Env = append(os.Environ(), ownerVariable+"=1")
	owner.Stderr = t.Output()
	defer must(owner.StdinPipe()).Close()
	stdout := bufio.NewReader(must(owner.StdoutPipe()))
	if err := owner.Start(); err != nil {
		t.Fatal(err)
	}
	url, work, _ := strings.Cut(strings.TrimSpace(must(stdout.ReadString('\n'))), " ")
	server := &Server{URL: url}
	if err := server.exec(t.Context(), "SELECT"); err != nil {
		t.Fatal(err)
	}

	_ = owner.Process.Kill()
	_ = owner.Wait()
	Eventually(t, "the server's folder to go", func() bool { return isGone(work) })
	// A server that has merely lost its data still answers, with an error.
	err := server.exec(t.Context(), "SELECT")
	if !errors.Is(err, syscall.ECONNREFUSED) {
		t.Fatalf("the server is still there: %v", err)
	}
}
