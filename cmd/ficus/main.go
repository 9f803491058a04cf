// Command ficus mounts and reconciles volumes of the Ficus replicated filesystem.
// It is both the command line and, run as `ficus daemon`, the node itself.
package main

import (
	"os"

	"ficus/cmd/ficus/internal/commands"
)

func main() { os.Exit(commands.Main(os.Args)) }
