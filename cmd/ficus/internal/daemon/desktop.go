package daemon

import (
	"context"
	"fmt"
	"html"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"
)

const notifier = "notify-send"

func hasDesktop() bool {
	return os.Getenv("DBUS_SESSION_BUS_ADDRESS") != "" || os.Getenv("DISPLAY") != "" || os.Getenv("WAYLAND_DISPLAY") != ""
}

// notifyDesktop shows one notification about some new conflicts.
func notifyDesktop(ctx context.Context, dir string, paths []string) error {
	if len(paths) == 0 || !hasDesktop() {
		return nil
	}
	title := "A conflict needs you"
	if len(paths) > 1 {
		title = fmt.Sprintf("%d conflicts need you", len(paths))
	}
	var body strings.Builder
	for _, path := range paths[:min(len(paths), 3)] {
		fmt.Fprintln(&body, strconv.Quote(dir+"/"+path))
	}
	body.WriteString("Run: ficus resolve")
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	// The body may hold markup, and notify-send reads backslash escapes in it.
	text := strings.ReplaceAll(html.EscapeString(body.String()), `\`, `\\`)
	return exec.CommandContext(ctx, notifier, "--app-name=Ficus", "--", title, text).Run()
}
