"""A job for worker processes, which must be able to import it."""

import os


class Tagged:
    """`function`, with the id of the process that ran it. Any process but the maker dies at the item `fatal`."""

    def __init__(self, function, fatal, mark):
        self.function, self.fatal, self.mark, self.maker = function, fatal, mark, os.getpid()

    def __call__(self, items):
        if self.fatal in items and os.getpid() != self.maker:
            self.mark.touch()
            os._exit(1)
        return [(os.getpid(), result) for result in self.function(items)]
