package commands

import (
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/pprof"
	"syscall"
)

// profileOnSignal lets SIGUSR1 begin a processor profile, and the next one end it
// and add a heap profile. Both are written to the daemon's home.
func profileOnSignal(home string, log *slog.Logger) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	write := func(name string, fill func(*os.File) error) error {
		file, err := os.Create(filepath.Join(home, name))
		if err != nil {
			return err
		}
		return errors.Join(fill(file), file.Close())
	}
	go func() {
		for range signals {
			err := write("cpu.prof", func(file *os.File) error {
				if err := pprof.StartCPUProfile(file); err != nil {
					return err
				}
				<-signals
				pprof.StopCPUProfile()
				return nil
			})
			err = errors.Join(err, write("heap.prof", func(file *os.File) error { return pprof.WriteHeapProfile(file) }))
			log.Info("wrote cpu.prof and heap.prof", "dir", home, "error", err)
		}
	}()
}
