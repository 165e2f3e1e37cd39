// Command pgserver gets PostgreSQL for a machine that has none installed.
//
//	pgserver docker [NAME=VALUE...]  prints the URL of a container, which runs until standard input closes
//	pgserver download                fetches the binaries into the user's cache, and prints their folder
//
// Package pgtest builds and runs it when needed. It is a program apart because
// go mod tidy follows the imports of tests: imported by pgtest, its dependencies
// would be in the go.sum of everyone who uses tenantmig.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	embedded "github.com/fergusstrange/embedded-postgres/v2"
	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/modules/postgres"
)

func main() {
	log.SetFlags(0)
	// If the parent has died, printing must not end this process before it has cleaned up.
	signal.Ignore(syscall.SIGPIPE)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		cancel()
	}()
	if err := run(ctx, os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string) error {
	switch {
	case len(args) >= 1 && args[0] == "docker":
		return runContainer(ctx, args[1:])
	case len(args) == 1 && args[0] == "download":
		return download(ctx)
	}
	return errors.New("usage: pgserver docker [NAME=VALUE...] | pgserver download")
}

func runContainer(ctx context.Context, settings []string) (err error) {
	// testcontainers panics on some machines that have no Docker socket.
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
	}()
	// The module's own command turns fsync off, so it is replaced whole.
	command := []string{"postgres"}
	for _, setting := range settings {
		command = append(command, "-c", setting)
	}
	container, err := postgres.Run(ctx, "postgres:17",
		testcontainers.WithCmd(command...), postgres.BasicWaitStrategies())
	defer func() { err = errors.Join(err, testcontainers.TerminateContainer(container)) }()
	if err != nil {
		return err
	}
	url, err := container.ConnectionString(ctx, "sslmode=disable")
	if err != nil {
		return err
	}
	fmt.Println(url)
	<-ctx.Done()
	return nil
}

func download(ctx context.Context) error {
	request := embedded.BinaryRequest{Version: embedded.V18, GOOS: runtime.GOOS, GOARCH: runtime.GOARCH}
	installation, err := embedded.DownloadProvider{}.Acquire(ctx, request)
	if err != nil {
		return err
	}
	fmt.Println(installation.Dir)
	return installation.Release()
}
