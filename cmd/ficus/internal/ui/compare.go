package ui

import (
	"context"
	"errors"
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
)

// maxShown is how much of a version the page shows.
const maxShown = 128 << 10

var errEnough = errors.New("no more is shown")

// compare gives the start of each version, and marks the lines that the first other text lacks.
func compare(ctx context.Context, client control.ControlClient, request *control.CompareRequest) (*control.Comparison, error) {
	comparison, texts := &control.Comparison{}, map[int]string{}
	for i, version := range request.GetVersions() {
		content, err := readPrefix(ctx, client, &control.CatRequest{Target: request.GetTarget(), Version: version})
		side := &control.Side{Cut: errors.Is(err, errEnough)}
		if comparison.Sides = append(comparison.Sides, side); err != nil && !side.GetCut() {
			side.Problem = []byte(control.Explain(err).Error())
		} else if decoded, isText := text.Readable(content); isText {
			texts[i] = strings.ToValidUTF8(decoded, "\ufffd")
		} else {
			side.Binary = true
		}
	}
	for i, own := range texts {
		other := own
		for j := range request.GetVersions() {
			if found, isText := texts[j]; isText && j != i {
				other = found
				break
			}
		}
		edits, offset := udiff.Lines(own, other), 0
		for line := range strings.Lines(own) {
			for len(edits) > 0 && edits[0].End <= offset {
				edits = edits[1:]
			}
			comparison.Sides[i].Lines = append(comparison.Sides[i].Lines, &control.Line{Text: strings.TrimRight(line, "\r\n"), Differs: len(edits) > 0 && edits[0].Start <= offset})
			offset += len(line)
		}
	}
	return comparison, nil
}

func readPrefix(ctx context.Context, client control.ControlClient, request *control.CatRequest) (content []byte, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err = control.Each(client.Cat(ctx, request))(func(piece *control.Data) error {
		if content = append(content, piece.GetData()...); len(content) > maxShown {
			content = content[:maxShown]
			return errEnough
		}
		return nil
	})
	return content, err
}
