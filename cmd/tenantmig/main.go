// Command tenantmig operates a fleet of tenant schemas. See package cli.
package main

import (
	"os"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/cli"
)

func main() { os.Exit(cli.Main(tenantmig.Config{}, os.Args[1:])) }
