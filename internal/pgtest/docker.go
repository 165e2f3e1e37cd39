package pgtest

import (
	"context"
	"errors"
	"fmt"

	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/modules/postgres"
)

func startDocker(ctx context.Context, settings map[string]string) (_ *Server, err error) {
	// testcontainers panics on some machines that have no Docker socket.
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("docker: %v", r)
		}
	}()
	// The module's own command turns fsync off, so it is replaced whole.
	command := []string{"postgres"}
	for name, value := range settings {
		command = append(command, "-c", name+"="+value)
	}
	container, err := postgres.Run(ctx, "postgres:17", testcontainers.WithCmd(command...), postgres.BasicWaitStrategies())
	stop := func() error { return testcontainers.TerminateContainer(container) }
	if err != nil {
		return nil, errors.Join(fmt.Errorf("docker: %w", err), stop())
	}
	url, err := container.ConnectionString(ctx, "sslmode=disable")
	if err != nil {
		return nil, errors.Join(err, stop())
	}
	return &Server{URL: url, stop: stop}, nil
}
