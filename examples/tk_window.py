"""A task updates a Tk window while slow work runs on threads. Needs a display."""

import time
import tkinter

from stackful import tasks


def slow_square(n):
    time.sleep(0.1)
    return n * n


def work():
    for n in range(1, 4):
        label["text"] = f"{n} squared is {tasks.to_thread(slow_square, n)}"
        print(label["text"])
    tasks.sleep(0.2)
    root.destroy()


root = tkinter.Tk()
label = tkinter.Label(root, text="working", padx=40, pady=20)
label.pack()
with tasks.Scheduler(tasks.TkHost(root)) as scheduler:
    scheduler.start_soon(work)
    root.mainloop()
