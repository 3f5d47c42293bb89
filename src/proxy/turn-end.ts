let tasks: (() => void)[] = [];

function runTasks(): void {
  const due = tasks;
  tasks = [];
  for (const task of due) task();
}

/**
 * Runs `task` once this turn of the event loop has read all its sockets. Each write can wake another process, which then
 * takes the core and its caches. Writes that leave together cost less than the same writes between reads.
 */
export function atTurnEnd(task: () => void): void {
  if (tasks.push(task) === 1) setImmediate(runTasks);
}
