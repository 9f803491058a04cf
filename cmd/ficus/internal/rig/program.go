package rig

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"
)

// Program is one that runs beside the test, which talks to it line by line.
type Program struct {
	node    *Node
	command *exec.Cmd
	input   io.WriteCloser
	pipe    *os.File
	output  *bufio.Reader
}

// Launch starts a program in the mount. The test's end kills it.
func (n *Node) Launch(argv ...string) *Program {
	n.T.Helper()
	from, to, err := os.Pipe()
	Check(n.T, err)
	// The child changes folder after its exec, as the test must not wait on a mount.
	p := &Program{node: n, command: n.Command(append([]string{"sh", "-c", `cd "$0" && exec "$@"`, n.Dir}, argv...)...), pipe: from, output: bufio.NewReader(from)}
	p.command.Stdout, p.command.Stderr = to, to
	p.input, err = p.command.StdinPipe()
	Check(n.T, err)
	Check(n.T, p.command.Start())
	Check(n.T, to.Close())
	n.T.Cleanup(func() {
		p.Kill()
		Check(n.T, from.Close())
	})
	return p
}

// Say sends the program a line.
func (p *Program) Say(line string) {
	p.node.T.Helper()
	_, err := io.WriteString(p.input, line+"\n")
	Check(p.node.T, err)
}

// Line waits for the next line that the program prints.
func (p *Program) Line() string {
	p.node.T.Helper()
	Check(p.node.T, p.pipe.SetReadDeadline(time.Now().Add(Timeout/2)))
	line, err := p.output.ReadString('\n')
	Check(p.node.T, err)
	return strings.TrimSuffix(line, "\n")
}

// End closes the program's input, and waits for it to succeed.
func (p *Program) End() {
	p.node.T.Helper()
	Check(p.node.T, p.input.Close())
	Check(p.node.T, p.command.Wait())
}

// Kill ends the program with SIGKILL, unless it has ended.
func (p *Program) Kill() {
	if p.command.ProcessState == nil {
		_ = p.command.Process.Kill()
		_ = p.command.Wait() // says that it was killed
	}
}
