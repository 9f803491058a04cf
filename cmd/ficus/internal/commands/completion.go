package commands

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
)

// bashCompletion is filled in with each command's subcommands and flags. Where there are none, bash offers files.
const bashCompletion = `_ficus() {
	local path_= word words flags
	for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		case "$path_ $word" in %s) path_="$path_ $word" ;; esac
	done
	case "$path_" in
%s	esac
	word=${COMP_WORDS[COMP_CWORD]}
	case "$word" in -*) words=$flags ;; esac
	COMPREPLY=($(compgen -W "$words" -- "$word"))
}
complete -o default -F _ficus ficus
`

const zshPrelude = "autoload -U +X bashcompinit && bashcompinit\n"

// eachCommand visits every command, with the words that lead to it.
func eachCommand(path string, commands []*cli.Command, visit func(path string, c *cli.Command)) {
	for _, c := range commands {
		visit(path+" "+c.Name, c)
		eachCommand(path+" "+c.Name, c.Subcommands, visit)
	}
}

func completeInBash() string {
	var paths []string
	var cases strings.Builder
	add := func(path string, c *cli.Command) {
		flags := output.Map(c.VisibleFlags(), func(f cli.Flag) string { return "--" + f.Names()[0] })
		words := output.Map(c.Subcommands, func(c *cli.Command) string { return c.Name })
		fmt.Fprintf(&cases, "\t'%s') words='%s' flags='%s --help' ;;\n", path, strings.Join(words, " "), strings.Join(flags, " "))
	}
	add("", &cli.Command{Subcommands: allCommands(), Flags: cmdline.NodeFlags()})
	eachCommand("", allCommands(), func(path string, c *cli.Command) {
		paths = append(paths, "'"+path+"'")
		add(path, c)
	})
	return fmt.Sprintf(bashCompletion, strings.Join(paths, "|"), &cases)
}

func completeInFish() string {
	var script strings.Builder
	quote := strings.NewReplacer(`\`, `\\`, "'", `\'`, "`", "").Replace
	eachCommand("", allCommands(), func(path string, c *cli.Command) {
		var seen []string
		for _, word := range strings.Fields(path) {
			seen = append(seen, "__fish_seen_subcommand_from "+word)
		}
		offered := "__fish_use_subcommand"
		if len(seen) > 1 {
			offered = seen[0]
		}
		fmt.Fprintf(&script, "complete -c ficus -f -n '%s' -a %s -d '%s'\n", offered, c.Name, quote(c.Usage))
		for _, flag := range c.VisibleFlags() {
			fmt.Fprintf(&script, "complete -c ficus -n '%s' -l %s -d '%s'\n", strings.Join(seen, "; and "), flag.Names()[0], quote(flag.(cli.DocGenerationFlag).GetUsage()))
		}
	})
	return script.String()
}

func completionCommand() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "completion", ArgsUsage: "SHELL", Usage: "print a script that completes commands in bash, zsh or fish",
	}, "source <(ficus completion bash)", 1, 1, func(c *cli.Context) (err error) {
		switch shell := c.Args().First(); shell {
		case "bash":
			_, err = fmt.Print(completeInBash())
		case "zsh":
			_, err = fmt.Print(zshPrelude + completeInBash())
		case "fish":
			_, err = fmt.Print(completeInFish())
		default:
			err = cmdline.Usagef("there are completions for bash, zsh and fish, not for %q", shell)
		}
		return err
	})
}
