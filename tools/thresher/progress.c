// SPDX-License-Identifier: GPL-2.0-only
/* The bar is one line, redrawn in place. */

#include <stdlib.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include "progress.h"
#include "text.h"

#define REDRAW_MS	200
#define MAX_BAR		40

static struct {
	bool drawn;
	u64 started, last;	/* in milliseconds */
	u64 first_done;
} bar;

bool progress_wanted(void)
{
	static int wanted = -1;

	if (wanted < 0)
		wanted = isatty(STDERR_FILENO) && strcmp(getenv("TERM") ?: "", "dumb") != 0;
	return wanted;
}

static u64 milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000ULL + now.tv_nsec / 1000000;
}

static int columns(void)
{
	struct winsize size;

	return !ioctl(STDERR_FILENO, TIOCGWINSZ, &size) && size.ws_col ? size.ws_col : 80;
}

static void describe(char *text, size_t size, u64 done, u64 total, u64 elapsed)
{
	int used = snprintf(text, size, "%3.0f%% %s of %s", 100.0 * (double)done / (double)total,
			    SIZE_TEXT(done), SIZE_TEXT(total));
	u64 left;

	if (elapsed < 2000 || done <= bar.first_done)
		return;
	left = (u64)((double)(total - done) / (double)(done - bar.first_done) *
		     (double)elapsed / 1000);
	snprintf(text + used, size - used, ", %llu:%02llu left", left / 60, left % 60);
}

void progress_show(const char *label, u64 done, u64 total)
{
	char figures[96], cells[MAX_BAR + 1] = "", line[256];
	int width, length;
	u64 now;

	if (!progress_wanted())
		return;
	now = milliseconds();
	if (!bar.drawn) {
		bar.started = now;
		bar.first_done = done;
	} else if (now - bar.last < REDRAW_MS) {
		return;
	}
	bar.drawn = true;
	bar.last = now;

	width = columns() - 1;
	if (total) {
		done = min(done, total);
		describe(figures, sizeof(figures), done, total, now - bar.started);
		length = clamp(width - (int)strlen(label) - 42, 4, MAX_BAR);
		memset(cells, '-', length);
		memset(cells, '#', (size_t)((double)done / (double)total * length));
		snprintf(line, sizeof(line), "%s [%s] %s", label, cells, figures);
	} else {
		snprintf(line, sizeof(line), "%s: %s", label, SIZE_TEXT(done));
	}
	fprintf(stderr, "\r%.*s\033[K", width, line);
}

void progress_erase(void)
{
	if (bar.drawn)
		fputs("\r\033[K", stderr);
	bar.drawn = false;
}
